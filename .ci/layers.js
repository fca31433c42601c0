// Fails unless every import in src/ points down the layers.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { fileURLToPath } from 'node:url';

const layers = ['cli', 'fuse', 'vfs', 'cache', 'client', 'server', 'protocol', 'rpc', 'xdr', 'sys', 'base'];
const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url));
const layerOf = (path) => path.split('/')[0];

function objection(file, specifier) {
  const from = layerOf(file);
  if (specifier === 'koffi') return from !== 'sys' && 'foreign calls belong in sys';
  if (!specifier.startsWith('.')) return false;
  const to = layerOf(normalize(join(dirname(file), specifier)));
  if (to === from) return false;
  if (!layers.includes(to)) return 'that is outside the layers';
  if (layers.indexOf(to) < layers.indexOf(from)) return `${to} is above ${from}`;
  if (to === 'server' && from !== 'cli') return 'only cli may import the server';
  if (from === 'cache' && to !== 'base' && to !== 'sys') return 'the cache knows no protocol';
  return false;
}

const faults = [];
for (const file of readdirSync(source, { recursive: true }).filter((name) => name.endsWith('.ts'))) {
  if (!layers.includes(layerOf(file))) faults.push(`src/${file} is in no layer`);
  const imports = /(?:^(?:import|export|\})[^'\n]*\bfrom |^import |\b(?:import|require)\(\s*)'([^']+)'/gm;
  for (const [, specifier] of readFileSync(join(source, file), 'utf8').matchAll(imports)) {
    const reason = objection(file, specifier);
    if (reason) faults.push(`src/${file} imports ${specifier}: ${reason}`);
  }
}
for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
