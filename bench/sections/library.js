// `nfs41 cp -r` beside `cp -r` on a mount of the peer, and the library's memory while it streams.
import { join } from 'node:path';
import { bin, projectRoot, run, temporaryDirectory } from '../../test/support/index.js';
import { behindDelay, freshName, onMount, PEER, script, secondsOf } from '../rig.js';

const DELAY_MILLISECONDS = 5;
const DIRECTIONS = ['fetch', 'store'];
const urlOf = ({ host, port, path }) => `nfs://${host}:${port}${path}`;

/** `copy` gets the source and the target. `remote` is how it names the export. */
async function timeCopy(server, local, remote, direction, copy) {
  const name = freshName('copy');
  const [here, there] = direction === 'fetch' ? [name, 'tree'] : ['tree', name];
  const ends = [`${remote}/${there}`, join(local, here)];
  const seconds = await secondsOf(() => copy(direction === 'fetch' ? ends : ends.reverse()));
  await run(['diff', '-r', join(local, here), join(server.directory, there)]);
  return seconds;
}

async function ours(server, local, direction) {
  const link = await behindDelay(server, Number.POSITIVE_INFINITY, DELAY_MILLISECONDS);
  let summary;
  const seconds = await timeCopy(server, local, urlOf(link), direction, async (ends) => {
    summary = JSON.parse((await run([bin('nfs41'), 'cp', '-r', '--json', ...ends])).stdout);
  });
  return { client: 'nfs41', direction, seconds, calls: summary.calls, files: summary.files };
}

async function peers(server, local, direction) {
  const link = await behindDelay(server, Number.POSITIVE_INFINITY, DELAY_MILLISECONDS);
  const copy = (ends) => run(['cp', '-r', ...ends], { timeout: 0 });
  const seconds = await onMount(PEER, link, [], ({ path }) => timeCopy(server, local, path, direction, copy));
  return { client: PEER, direction, seconds };
}

async function stream(server, direction, bytes) {
  const name = freshName('stream');
  if (direction === 'read') await server.run(['truncate', '-s', bytes, name]);
  const { stdout } = await run([...script('stream.js'), direction, urlOf(server), name, bytes], {
    timeout: 0,
  });
  // Ganesha keeps a removed file open, and with it the space.
  await server.run(['truncate', '-s', 0, name]);
  const result = JSON.parse(stdout);
  if (result.bytes !== bytes) throw new Error(`${result.bytes} of ${bytes} bytes were streamed`);
  return { direction, ...result };
}

export async function library({ server, settings, progress }) {
  const local = temporaryDirectory('library');
  await run([join(projectRoot, 'bench/python-tree'), local]);
  await run(['cp', '-a', join(local, 'tree'), server.directory]);
  // Or the first stable write would pay for all of that.
  await run(['sync', '-f', server.directory]);
  const samples = [];
  const note = (sample) => {
    samples.push(sample);
    progress(`${sample.client}, ${sample.direction}: ${sample.seconds.toFixed(2)} s`);
  };
  for (let round = 0; round < settings.rounds; round++) {
    for (const direction of DIRECTIONS) note(await ours(server, local, direction));
    // The peer only waits, one round trip after another, so its two copies can run side by side.
    if (settings.clients.includes(PEER))
      await Promise.all(DIRECTIONS.map(async (direction) => note(await peers(server, local, direction))));
  }
  const streams = [];
  for (const direction of ['read', 'write']) {
    streams.push(await stream(server, direction, settings.stream * 2 ** 20));
    progress(`streaming, ${direction}: ${Math.round(streams.at(-1).peakMib)} MiB`);
  }
  return { samples, streams };
}
