// How long the command takes, what an idle mount costs, and whether a large write holds up a listing.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { run, start, temporaryDirectory } from '../../test/support/index.js';
import { behindDelay, build, freshName, onMount } from '../rig.js';

const IDLE_SECONDS = 30;
const LISTINGS = 10;
const GIGABIT_MIB = 112;

/** Timed in the shell, so that starting the shell is not part of it. */
async function millisecondsOf(words) {
  const timed = 'began=$EPOCHREALTIME; "$@" >/dev/null; echo $began $EPOCHREALTIME';
  const { stdout } = await run(['bash', '-ec', timed, 'timed', ...words], { env: { LC_ALL: 'C' } });
  const [began, ended] = stdout.split(' ').map(Number);
  return (ended - began) * 1000;
}

function runningNanoseconds(pid) {
  const ofThread = (thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, thread) => sum + ofThread(thread), 0);
}

async function listWhileWriting({ path }) {
  const writer = start(
    `while :; do dd if=/dev/zero of=${freshName('filler')} bs=1M count=2048 conv=notrunc; done`,
    {
      cwd: path,
    },
  );
  await sleep(500);
  const times = [];
  for (let directory = 0; directory < LISTINGS; directory++) {
    times.push(await millisecondsOf(['ls', `${path}/listed/${directory}`]));
    await sleep(50);
  }
  if (writer.hasExited()) await writer.succeeded();
  writer.kill();
  await writer.exited;
  return times;
}

export async function latency({ server, links, settings, progress }) {
  const mountMilliseconds = [];
  for (let round = 0; round < settings.rounds; round++) {
    const path = temporaryDirectory('mount');
    const options = [`port=${server.port}`, ...settings.options].join(',');
    mountMilliseconds.push(await millisecondsOf([build.program, '-o', options, server.source, path]));
    await run(['umount', path]);
  }
  const idlePercent = await onMount('kernel', links.loopback, settings.options, async ({ pid }) => {
    await sleep(1000);
    const before = runningNanoseconds(pid);
    await sleep(IDLE_SECONDS * 1000);
    return ((runningNanoseconds(pid) - before) / 1e9 / IDLE_SECONDS) * 100;
  });
  progress(`mount: ${mountMilliseconds.map(Math.round)} ms; idle: ${idlePercent.toFixed(3)}%`);
  await server.run(`mkdir -p listed/{0..${LISTINGS - 1}}; touch listed/{0..${LISTINGS - 1}}/{1..20}`);
  const listings = {};
  for (const [name, link] of Object.entries({
    delayed: links.delayed,
    gigabit: await behindDelay(server, GIGABIT_MIB),
  })) {
    listings[name] = await onMount('kernel', link, settings.options, listWhileWriting);
    progress(`ls, ${name}: ${listings[name].map(Math.round)} ms`);
    await server.run('rm filler-*');
  }
  return { mountMilliseconds, idlePercent, listings };
}
