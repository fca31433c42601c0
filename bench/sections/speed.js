// Each client takes its turn at each job, round after round, so that a slow minute hits them all.
import { join } from 'node:path';
import { run, temporaryFolder } from '../../test/support/index.js';
import { fio, GIB } from '../fio.js';
import { cpuSeconds, freshName, memoryMib, onMount, script, secondsOf } from '../rig.js';
import { smallFileSteps } from '../small-files.js';

export const FIO_JOBS = ['sequential-read', 'sequential-write', 'random-read-1', 'random-read-32'];
export const JOBS = [...FIO_JOBS, 'unpack', 'read-small'];
/** With 1,000, the peer alone would take minutes behind the delay. */
const SMALL_FILES = { loopback: 500, delayed: 100 };
const CEILING_ROUNDS = 3;

/** Yields the rate: MiB/s of a stream, reads/s of random reads. */
export async function runFioJob(job, folder, { size, runtime }) {
  const sequential = job.startsWith('sequential');
  const result = await fio(job, folder, { size, ...(sequential && { runtime }) });
  return { ...result, rate: sequential ? result.mibPerSecond : result.callsPerSecond };
}

export async function speed({ server, links, settings, progress }) {
  const { clients, jobs, rounds, options } = settings;
  const samples = [];
  const record = (sample) => {
    samples.push(sample);
    progress(`${sample.link} ${sample.client} ${sample.job}: ${Math.round(sample.rate)}`);
  };

  async function turn(link, client, name, steps) {
    const timeStep = async (job, step, { path }) => {
      const seconds = await secondsOf(() => run(step, { cwd: join(path, name) }));
      if (jobs.includes(job)) record({ link, client, job, rate: SMALL_FILES[link] / seconds });
    };
    const small = jobs.includes('unpack') || jobs.includes('read-small');
    await onMount(client, links[link], options, async (mounted) => {
      for (const job of FIO_JOBS.filter((each) => jobs.includes(each))) {
        const before = cpuSeconds(mounted.pid);
        const { rate, bytes } = await runFioJob(job, join(mounted.path, name), settings);
        const cost = job.startsWith('sequential') && {
          cpuSecondsPerGib: (cpuSeconds(mounted.pid) - before) / (bytes / GIB),
        };
        record({ link, client, job, rate, ...cost, peakMib: memoryMib(mounted.pid) });
      }
      if (small) await timeStep('unpack', steps.unpack, mounted);
    });
    if (small) {
      await onMount(client, links[link], options, (mounted) => timeStep('read-small', steps.read, mounted));
    }
  }

  async function ceiling(link, name) {
    const { stdout } = await run([
      ...script('ceiling.js'),
      links[link].port,
      name,
      settings.size,
      settings.runtime,
    ]);
    for (const [job, rate] of Object.entries(JSON.parse(stdout)))
      record({ link, client: 'ceiling', job, rate });
  }

  for (const link of settings.links) {
    const steps = await smallFileSteps(temporaryFolder('archive'), SMALL_FILES[link]);
    for (let round = 0; round < rounds; round++) {
      for (let place = 0; place < clients.length; place++) {
        const client = clients[(place + round) % clients.length];
        if (client === 'ceiling' && round >= CEILING_ROUNDS) continue;
        const name = freshName('turn');
        await server.run(`mkdir ${name}; ln large ${name}; touch ${name}/written`);
        await (client === 'ceiling' ? ceiling(link, name) : turn(link, client, name, steps));
        // Ganesha may hold the file open, and only an empty one gives its disk space back.
        await server.run(`truncate -s 0 ${name}/written; rm -r ${name}`);
      }
    }
  }
  return { rounds, size: settings.size, runtime: settings.runtime, smallFiles: SMALL_FILES, samples };
}
