// Each hint against no hint, behind the delay, on a job of the kind that it is meant for, and on one that it is not.
import { bin, run } from '../../test/support/index.js';
import { fio, MIB } from '../fio.js';
import { layOut, onMount } from '../rig.js';

/** With a `file`, the hint is for that file alone. Otherwise it is a mount option. */
const TRIALS = [
  { job: 'short-streams', hints: [{ hint: 'sequential_cache' }] },
  {
    job: 'hot-and-scan',
    hints: [
      { hint: 'sequential_dontcache', file: 'scanned' },
      { hint: 'recently_used', file: 'hot' },
      { hint: 'intent_to_write', file: 'scanned' },
    ],
  },
  { job: 'short-runs', hints: [{ hint: 'random' }] },
  { job: 'lookups', hints: [{ hint: 'prefetch' }, { hint: 'prefetch_opportunistic' }] },
  { job: 'update-in-place', hints: [{ hint: 'intent_to_write' }] },
  // Hints that are wrong for the job.
  { job: 'scan', hints: [{ hint: 'random' }, { hint: 'intent_to_write' }] },
  { job: 'scattered', hints: [{ hint: 'sequential_cache' }] },
];

export async function hints({ server, links, settings, progress }) {
  await layOut(server, 'hot', 32 * MIB);
  await layOut(server, 'scanned', 96 * MIB);
  await layOut(server, 'table', settings.size);
  await server.run('for n in {0..23}; do head -c 4M large >stream.$n; done; sync -f .');
  const samples = [];
  const { rounds } = settings;
  for (const { job, hints } of TRIALS) {
    for (let round = 0; round < rounds; round++) {
      for (const { hint, file } of [{ hint: 'none' }, ...hints]) {
        const options = ['cachesize=64M', hint !== 'none' && !file && `advice=${hint}`, ...settings.options];
        await onMount('kernel', links.delayed, options, async ({ path }) => {
          if (file) await run([bin('nfs41ctl'), 'advise', file, hint], { cwd: path });
          const changes = ['short-runs', 'scattered', 'scan', 'update-in-place'].includes(job)
            ? { size: settings.size }
            : {};
          const { mibPerSecond: rate } = await fio(`hints/${job}`, path, changes);
          samples.push({ job, hint, rate });
          progress(`${job} ${hint}: ${rate.toFixed(1)}`);
        });
      }
    }
  }
  return { rounds, samples };
}
