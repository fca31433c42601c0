// Ten times the work should cost about ten times the time, and no more memory than is promised.
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../test/support/index.js';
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
    work: 'ls -l of a folder',
    unit: 'entries',
    amount: 10_000,
    inodes: true,
    prepare(folder, count) {
      for (let n = 0; n < count; n++) closeSync(openSync(join(folder, `entry-${n}`), 'w'));
    },
    measure: (cwd, count) => secondsOf(() => run(`[ "$(ls -l | grep -c entry-)" = ${count} ]`, { cwd })),
  },
  {
    work: 'Reading a sparse file',
    unit: 'GiB',
    amount: 1,
    prepare: (cwd, count) => run(['truncate', '-s', count * GIB, 'large'], { cwd }),
    measure: async (path, count) =>
      (await fio('sequential-read', path, { size: count * GIB, runtime: 0 })).seconds,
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
  for (const { work, unit, amount, inodes, prepare, measure } of CHECKS) {
    const runs = [];
    for (const count of [amount, amount * 10]) {
      const name = freshName('scaling');
      const folder = join(server.folder, name);
      mkdirSync(folder);
      await prepare?.(folder, count);
      await onMount('kernel', links.loopback, settings.options, async (mounted) => {
        const seconds = await measure(join(mounted.path, name), count);
        const promisedMib = CACHE_MIB + 150 + (inodes ? count / 1024 : 0);
        runs.push({ count, seconds, peakMib: memoryMib(mounted.pid), promisedMib });
        progress(`${work}, ${count} ${unit}: ${seconds.toFixed(2)} s`);
        if (unit === 'entries' && count > amount) forgetting = await memoryAfterForgetting(mounted);
      });
      await server.run(['rm', '-r', name]);
    }
    checks.push({ work, unit, runs });
  }
  return { checks, forgetting };
}
