// Each client takes its turn at each job, round after round, so that a slow minute hits them all.
import { join } from 'node:path';
import { run, temporaryDirectory } from '../../test/support/index.js';
import { fio, GIB } from '../fio.js';
import { cpuSeconds, freshName, memoryMib, onMount, script, secondsOf } from '../rig.js';
import { smallFileSteps } from '../small-files.js';

export const FIO_JOBS = ['sequential-read', 'sequential-write', 'random-read-1', 'random-read-32'];
export const JOBS = [...FIO_JOBS, 'unpack', 'read-small'];
const SMALL_FILES = 1000;

/** Yields the rate: MiB/s of a stream, reads/s of random reads. */
export async function runFioJob(job, directory, { size }) {
  const sequential = job.startsWith('sequential');
  const result = await fio(job, directory, { size });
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
      if (jobs.includes(job)) record({ link, client, job, rate: SMALL_FILES / seconds });
    };
    const small = jobs.includes('unpack') || jobs.includes('read-small');
    await onMount(client, links[link], options, async (mounted) => {
      for (const job of FIO_JOBS.filter((each) => jobs.includes(each))) {
        const before = cpuSeconds(mounted.pid);
        const { rate, bytes } = await runFioJob(job, join(mounted.path, name), settings);
        const cost = job.startsWith('sequential') && {
          cpuSecondsPerGib: (cpuSeconds(mounted.pid) - before) / (bytes / GIB),
        };
        record({ link, client, job, rate, ...cost, peakMib: mounted.peakMib?.() ?? memoryMib(mounted.pid) });
      }
      if (small) await timeStep('unpack', steps.unpack, mounted);
    });
    if (small) {
      await onMount(client, links[link], options, (mounted) => timeStep('read-small', steps.read, mounted));
    }
  }

  async function ceiling(link, name) {
    const { stdout } = await run([...script('ceiling.js'), links[link].port, name, settings.size]);
    for (const [job, rate] of Object.entries(JSON.parse(stdout)))
      record({ link, client: 'ceiling', job, rate });
  }

  const steps = await smallFileSteps(temporaryDirectory('archive'), SMALL_FILES);
  for (const link of settings.links) {
    for (let round = 0; round < rounds; round++) {
      for (let place = 0; place < clients.length; place++) {
        const client = clients[(place + round) % clients.length];
        const name = freshName('turn');
        // Read each time, since the server's kernel may drop pages that lie unused during a slow turn.
        await server.run(`mkdir ${name}; ln large ${name}; touch ${name}/written; cat large >/dev/null`);
        await (client === 'ceiling' ? ceiling(link, name) : turn(link, client, name, steps));
        // Ganesha may hold the file open, and only an empty one gives its disk space back.
        await server.run(`truncate -s 0 ${name}/written; rm -r ${name}`);
      }
    }
  }
  return { rounds, size: settings.size, smallFiles: SMALL_FILES, samples };
}
