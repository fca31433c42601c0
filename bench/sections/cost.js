// The daemon's processor time for one operation, from samples of where it runs.
import { join } from 'node:path';
import { quote, run, temporaryDirectory } from '../../test/support/index.js';
import { MIB } from '../fio.js';
import { freshName, onMount, PEER } from '../rig.js';
import { smallFileSteps } from '../small-files.js';

const SAMPLE_MICROSECONDS = 250;
const WARM_UP_READS = 10_000;
const READS = 30_000;
const SMALL_FILES = 1000;

const randomReads = (count, size) =>
  `fio --name=read --filename=large --size=${size} --rw=randread --bs=4k --direct=1 --ioengine=libaio --norandommap --io_size=${count * 4096}`;

/** Microseconds for each of `count` operations that `script` makes. fuse-nfs serves on all its threads. */
async function sampled(client, { pid }, script, cwd, count) {
  const file = join(temporaryDirectory('perf'), 'samples');
  const record = ['perf', 'record', '-q', '-N', '-B', '-e', 'cpu-clock', '-c', SAMPLE_MICROSECONDS * 1000];
  await run([
    ...record,
    '-o',
    file,
    '-p',
    pid,
    '--',
    'bash',
    '-ec',
    `cd ${quote(cwd)}; ${script}; touch ${file}.done`,
  ]);
  // perf does not pass on the script's status.
  await run(['test', '-e', `${file}.done`]);
  const { stdout } = await run(['perf', 'script', '-i', file, '-F', 'tid,ip']);
  const times = { own: 0, kernel: 0, ...(client !== PEER && { helpers: 0 }) };
  for (const [, thread, address] of stdout.matchAll(/(\d+) +([\da-f]+)/g)) {
    const inKernel = address.length === 16 && address.startsWith('ff');
    const isHelper = client !== PEER && Number(thread) !== pid;
    times[isHelper ? 'helpers' : inKernel ? 'kernel' : 'own'] += SAMPLE_MICROSECONDS / count;
  }
  return times;
}

export async function cost({ server, settings, progress }) {
  if ((await run('perf --version', { check: false })).status !== 0)
    throw new Error("the section cost needs perf; install Debian's linux-perf");
  const { jobs, rounds, options, size } = settings;
  const clients = settings.clients.filter((client) => client === 'kernel' || client === PEER);
  const { unpack, read } = await smallFileSteps(temporaryDirectory('archive'), SMALL_FILES);
  const stream = `fio --name=stream --size=${size} --bs=1m --iomem_align=4k`;
  const work = {
    'sequential-read': { script: `${stream} --filename=large --rw=read`, count: size / MIB },
    'sequential-write': {
      script: `${stream} --filename=written --rw=write --fallocate=none --create_on_open=1 --end_fsync=1`,
      count: size / MIB,
    },
    'random-read-1': {
      warmUp: randomReads(WARM_UP_READS, size),
      script: randomReads(READS, size),
      count: READS,
    },
    unpack: { script: unpack, count: SMALL_FILES },
    'read-small': { onServer: unpack, script: read, count: SMALL_FILES },
  };
  const samples = [];
  for (let round = 0; round < rounds; round++) {
    for (const [job, { onServer = ':', warmUp = ':', script, count }] of Object.entries(work)) {
      for (const client of jobs.includes(job) ? clients : []) {
        const name = freshName('cost');
        await server.run(
          `mkdir ${name}; cd ${name}; ln ../large .; touch written; cat large >/dev/null; ${onServer}`,
        );
        const times = await onMount(client, server, options, async (mounted) => {
          const cwd = join(mounted.path, name);
          await run(warmUp, { cwd });
          return sampled(client, mounted, script, cwd, count);
        });
        samples.push({ client, job, ...times });
        progress(`${client} ${job}: ${times.own.toFixed(1)} µs`);
        await server.run(`truncate -s 0 ${name}/written; rm -r ${name}`);
      }
    }
  }
  return { rounds, samples };
}
