// Ten times the work should cost about ten times the time, and no more memory than is promised.
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../test/support/index.js';
import { median, valuesOf } from '../figures.js';
import { fio, GIB } from '../fio.js';
import { freshName, memoryMib, onMount, secondsOf } from '../rig.js';

const CACHE_MIB = 256;
const FORGETTING_MILLISECONDS = 15_000;

const HOLD_OPEN = `
  const fs = require('node:fs');
  const began = performance.now();
  const files = Array.from({ length: process.argv[1] }, (_, n) => fs.openSync('open.' + n, 'w+'));
  for (const file of files) fs.writeSync(file, Buffer.alloc(4096));
  for (const file of files) fs.closeSync(file);
  console.log((performance.now() - began) / 1000);`;

/** `measure` yields seconds. `inodes` says whether the kernel holds one for each unit. */
const CHECKS = [
  {
    work: 'ls -l of a directory',
    unit: 'entries',
    amount: 10_000,
    inodes: true,
    prepare(directory, count) {
      for (let n = 0; n < count; n++) closeSync(openSync(join(directory, `entry-${n}`), 'w'));
    },
    measure: (cwd, count) => secondsOf(() => run(`[ "$(ls -l | grep -c entry-)" = ${count} ]`, { cwd })),
  },
  {
    // Sparse, or the larger one would measure the server's disk and the smaller one its memory.
    work: 'Reading a sparse file',
    unit: 'GiB',
    amount: 1,
    prepare: (cwd, count) => run(['truncate', '-s', count * GIB, 'large'], { cwd }),
    measure: async (path, count) => (await fio('sequential-read', path, { size: count * GIB })).seconds,
  },
  {
    work: 'Writing files that are all open',
    unit: 'files',
    amount: 100,
    inodes: true,
    measure: async (cwd, count) =>
      Number((await run([process.execPath, '-e', HOLD_OPEN, count], { cwd })).stdout),
  },
  {
    work: 'Scattered writes of 512 bytes',
    unit: 'writes',
    amount: 10_000,
    measure: async (path, count) => (await fio('scattered-writes', path, { number_ios: count })).seconds,
  },
];

/** A remount makes the kernel drop the names, and so the inodes, of this mount alone. */
async function memoryAfterForgetting({ path, pid }) {
  const before = memoryMib(pid, 'VmRSS');
  await run(['mount', '-i', '-o', 'remount', path]);
  const deadline = performance.now() + FORGETTING_MILLISECONDS;
  while (performance.now() < deadline && memoryMib(pid, 'VmRSS') > before * 0.7) await sleep(250);
  return { before, after: memoryMib(pid, 'VmRSS') };
}

export async function scaling({ server, links, settings, progress }) {
  const checks = [];
  let forgetting;

  async function sample({ work, unit, amount, prepare, measure }, count) {
    const name = freshName('scaling');
    const directory = join(server.directory, name);
    mkdirSync(directory);
    await prepare?.(directory, count);
    // The server's disk is not to be busy with this, or with the last sample's removal.
    await server.run('sync -f .');
    const result = await onMount('kernel', links.loopback, settings.options, async (mounted) => {
      const seconds = await measure(join(mounted.path, name), count);
      const peakMib = mounted.peakMib?.() ?? memoryMib(mounted.pid);
      if (unit === 'entries' && count > amount) forgetting ??= await memoryAfterForgetting(mounted);
      return { count, seconds, peakMib };
    });
    progress(`${work}, ${count} ${unit}: ${result.seconds.toFixed(2)} s`);
    // Ganesha may hold the file open, and only an empty one gives its pages back.
    await server.run(`truncate -c -s 0 ${name}/large ${name}/scattered; rm -r ${name}`);
    return result;
  }

  for (const check of CHECKS) {
    const counts = [check.amount, check.amount * 10];
    const samples = [];
    for (let round = 0; round < settings.rounds; round++) {
      for (const count of counts) samples.push(await sample(check, count));
    }
    const runs = counts.map((count) => ({
      count,
      seconds: median(valuesOf(samples, { count }, 'seconds')),
      peakMib: Math.max(...valuesOf(samples, { count }, 'peakMib')),
      promisedMib: CACHE_MIB + 150 + (check.inodes ? count / 1024 : 0),
    }));
    checks.push({ work: check.work, unit: check.unit, runs });
  }
  return { checks, forgetting };
}
