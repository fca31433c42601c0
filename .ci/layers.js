// Fails unless every import in src/ points down the layers, and none closes a cycle. Imports of types count.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The entries of src/ and of two of its directories, top first. An entry may import those after it. */
const orders = {
  '': [
    'index.ts',
    'cli',
    'library',
    'restart',
    'fuse',
    'vfs',
    'cache',
    'client',
    'server',
    'protocol',
    'rpc',
    'xdr',
    'sys',
    'base',
  ],
  'vfs/': [
    'assembly.ts',
    'control',
    'trace',
    'referrals',
    'rights',
    'guessing',
    'calls',
    'names',
    'state',
    'data',
    'attributes',
    'kernel',
    'advice',
    'inodes',
    'locks',
    'acls',
    'server',
    'settings.ts',
    'file-system.ts',
    'trace-hooks.ts',
  ],
  'client/': [
    'pnfs',
    'servers',
    'connect.ts',
    'client.ts',
    'assembly.ts',
    'mount-failure.ts',
    'data',
    'recovery',
    'calls',
    'security',
    'session',
    'connections',
    'reports',
    'options.ts',
    'compound-sender.ts',
    'back-off.ts',
  ],
};

const IMPORT = /(?:^(?:import|export|\})[^'\n]*\bfrom |^import |\b(?:import|require)\(\s*)'([^']+)'/gm;

/** The entry of `directory` that holds `path`, if one does. */
const entryOf = (path, directory = '') =>
  path.startsWith(directory) ? path.slice(directory.length).split('/')[0] : undefined;

const targetOf = (file, specifier) =>
  specifier.startsWith('.') ? join(dirname(file), specifier) : undefined;

function placeFaults(file) {
  return Object.entries(orders).flatMap(([directory, order]) => {
    const entry = entryOf(file, directory);
    if (entry === undefined || order.includes(entry)) return [];
    return `src/${directory}${entry} has no place in the order of src/${directory}; give it one in .ci/layers.js`;
  });
}

function objection(file, specifier) {
  const from = entryOf(file);
  if (specifier === 'koffi') return from !== 'sys' && 'foreign calls belong in sys';
  const target = targetOf(file, specifier);
  if (!target) return false;
  const to = entryOf(target);
  if (to === '..') return 'that is outside the layers';
  for (const [directory, order] of Object.entries(orders)) {
    const [importer, imported] = [entryOf(file, directory), entryOf(target, directory)];
    if (order.includes(imported) && order.indexOf(imported) < order.indexOf(importer))
      return `${directory}${imported} is above ${directory}${importer}`;
  }
  if (to === from) return false;
  if (to === 'server' && from !== 'cli') return 'only cli may import the server';
  if (from === 'cache' && to !== 'base' && to !== 'sys') return 'the cache knows no protocol';
  return false;
}

/** The shortest chain of imports that leads from `file` back to it, if there is one. */
function cycleThrough(file, imports) {
  const chains = new Map([[file, [file]]]);
  for (const [last, chain] of chains) {
    for (const specifier of imports.get(last) ?? []) {
      const target = targetOf(last, specifier);
      if (target === file) return [...chain, file];
      if (!chains.has(target)) chains.set(target, [...chain, target]);
    }
  }
}

/** Every file that is in a cycle shows in at least one of these. */
function cycleFaults(imports) {
  const shown = new Set();
  return [...imports.keys()].flatMap((file) => {
    const cycle = !shown.has(file) && cycleThrough(file, imports);
    if (!cycle) return [];
    for (const member of cycle) shown.add(member);
    return `import cycle: ${cycle.map((member) => `src/${member}`).join(' -> ')}`;
  });
}

const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url));
const files = readdirSync(source, { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .sort();
const specifiersIn = (file) =>
  [...readFileSync(join(source, file), 'utf8').matchAll(IMPORT)].map(([, specifier]) => specifier);
const imports = new Map(files.map((file) => [file, specifiersIn(file)]));

const faults = new Set(files.flatMap(placeFaults));
for (const [file, specifiers] of imports) {
  for (const specifier of specifiers) {
    const reason = objection(file, specifier);
    if (reason) faults.add(`src/${file} imports ${specifier}: ${reason}`);
  }
}
for (const fault of [...faults, ...cycleFaults(imports)]) {
  console.error(fault);
  process.exitCode = 1;
}
