// Runs the behaviour table on any directory, with nothing but Node and koffi.
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { capabilities } from './capabilities.js';
import { startPeer } from './peer.js';
import { table } from './table.js';
import { closeAll } from './tools.js';

function usage(problem) {
  console.error(
    `${problem}\nusage: node test/behaviour/run.js DIRECTORY [--lacks NAME,...] [--only TEXT] [--json]`,
  );
  for (const [name, meaning] of Object.entries(capabilities)) console.error(`  ${name.padEnd(14)}${meaning}`);
  process.exit(2);
}

function readCommandLine() {
  const options = { lacks: { type: 'string' }, only: { type: 'string' }, json: { type: 'boolean' } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (positionals.length !== 1) throw new Error('name one directory');
  const lacks = values.lacks?.split(',').filter(Boolean) ?? [];
  const unknown = lacks.find((name) => !Object.hasOwn(capabilities, name));
  if (unknown) throw new Error(`there is no capability "${unknown}"`);
  const names = Object.keys(table).filter((name) => name.includes(values.only ?? ''));
  if (names.length === 0) throw new Error(`no case has "${values.only}" in its name`);
  return {
    lacks,
    names,
    json: values.json,
    base: fs.mkdtempSync(join(resolve(positionals[0]), 'behaviour-')),
  };
}

let commandLine;
try {
  commandLine = readCommandLine();
} catch (error) {
  usage(error.message);
}
const { base, lacks, names, json } = commandLine;
const has = Object.fromEntries(Object.keys(capabilities).map((name) => [name, !lacks.includes(name)]));
const peer = startPeer();
process.umask(0o022);
fs.chmodSync(base, 0o755);

async function runCase(name, directory) {
  const peersDescriptors = [];
  const openInPeer = async (path) => {
    peersDescriptors.push(await peer.call('openSync', join(directory, path), 'r+'));
    return peersDescriptors.at(-1);
  };
  fs.mkdirSync(directory);
  process.chdir(directory);
  try {
    await table[name]({ has, peer: { ...peer, open: openInPeer } });
  } finally {
    process.chdir('/');
    closeAll();
    for (const descriptor of peersDescriptors) await peer.call('closeSync', descriptor);
  }
  // Part of every case: nothing hidden may be left, and the listing must match the directory.
  fs.rmSync(directory, { recursive: true });
}

let failures = 0;
for (const [index, name] of names.entries()) {
  const started = performance.now();
  const failure = await runCase(name, join(base, String(index))).catch((error) => error.stack);
  const took = Math.round(performance.now() - started);
  if (failure) failures++;
  if (json) console.log(JSON.stringify({ name, failure }));
  else console.log(failure ? `FAILED ${name}\n${failure.replace(/^/gm, '    ')}` : `ok ${name} (${took} ms)`);
}
await peer.kill();
if (!json) console.log(`${names.length - failures} of ${names.length} passed`);
if (failures === 0) fs.rmdirSync(base);
process.exitCode = failures > 0 ? 1 : 0;
