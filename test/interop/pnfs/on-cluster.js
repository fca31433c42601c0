// node test/interop/pnfs/on-cluster.js [WORD]
//
// pNFS on a cluster that others wrote: NFS-Ganesha on Gluster. It is run by hand, as root, after `npm run build`, and needs
// fio, gcc, iproute2, nfs-ganesha-gluster and glusterfs-server. With WORD, only the checks that have it in their name run.
// A client that falls back gets the right data too, so bytes are counted at the nodes' own sockets.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { killDaemon } from '../../restart/storm.js';
import {
  bin,
  cleanUp,
  mount,
  onCleanUp,
  run,
  start,
  temporaryDirectory,
  waitFor,
} from '../../support/index.js';
import { exportAt } from '../../support/server-process.js';

const MIB = 1 << 20;
const SIZE = 32 * MIB + 12_345;
const DATA_NODES = [2, 3];

const home = temporaryDirectory('cluster');
const source = join(temporaryDirectory(), 'source');
const cluster = start([fileURLToPath(new URL('start-cluster', import.meta.url)), home]);
onCleanUp(() => cluster.kill());
let inNetwork;
let inProcesses;

const mountCluster = (...options) =>
  mount(exportAt('192.0.2.1', 2049, '/export'), { options, wrapper: inNetwork });
const starts = (node) =>
  readFileSync(join(home, `node${node}/log`), 'utf8').split('SERVER INITIALIZED').length - 1;
const nodeOf = (name) => DATA_NODES.find((node) => existsSync(join(home, `node${node}/brick`, name)));
const onBrick = (name) => join(home, `node${nodeOf(name)}/brick`, name);
const signal = (node, name) =>
  run([...inProcesses, 'kill', `-${name}`, readFileSync(join(home, `node${node}/pid`), 'utf8').trim()]);
const fallbacks = (mounted) => mounted.log().match(/stands in/g)?.length ?? 0;
const writtenTo = async (mounted, node) =>
  JSON.parse(await mounted.ctl('stats', '--json')).servers.find(({ name }) => name === `192.0.2.${node}:2049`)
    ?.writtenBytes ?? 0;

/** What the open NFS connections of these nodes have `received` or `sent`, in all. */
async function traffic(direction, ...nodes) {
  const filter = nodes.map((node) => `src 192.0.2.${node}:2049`).join(' or ');
  const { stdout } = await run([...inNetwork, 'ss', '-Htin', filter]);
  return [...stdout.matchAll(new RegExp(`bytes_${direction}:(\\d+)`, 'g'))].reduce(
    (sum, [, bytes]) => sum + Number(bytes),
    0,
  );
}

/** Runs fio with verification, calls `disturb` with the file's node once data flows, and verifies again through the metadata server. */
async function underFio(mounted, name, words, disturb) {
  const job = `fio --name=${name} --filename=${name} --size=96m --fallocate=none --verify=crc32c --verify_fatal=1 --verify_state_save=0 ${words}`;
  const before = await traffic('received', ...DATA_NODES);
  const fio = mounted.start(`${job} --rate=,24m --end_fsync=1`);
  await fio.waitUntil(
    async () => (await traffic('received', ...DATA_NODES)) > before + 16 * MIB,
    'data at the nodes',
  );
  await disturb(nodeOf(name));
  await fio.succeeded();
  const plain = await mountCluster('nopnfs');
  await plain.run(`${job} --verify_only`);
  await plain.run(['cmp', name, onBrick(name)]);
  await plain.unmount();
}

async function whileDown(node, work) {
  const [hold, before] = [join(home, `node${node}/hold`), starts(node)];
  writeFileSync(hold, '');
  await signal(node, 'KILL');
  return work(async () => {
    rmSync(hold);
    await waitFor(() => starts(node) > before);
  });
}

async function killedUnderFio(name, words) {
  const mounted = await mountCluster();
  let revive;
  await underFio(mounted, name, words, (node) => whileDown(node, (again) => (revive = again)));
  assert.equal(fallbacks(mounted), 1, mounted.log());
  await revive();
  const before = await writtenTo(mounted, nodeOf(name));
  await waitFor(
    async () => {
      await mounted.run(['dd', `if=${source}`, `of=${name}`, 'bs=1M', 'count=4', 'conv=notrunc']);
      return (await writtenTo(mounted, nodeOf(name))) > before;
    },
    { timeout: 120_000, what: 'the data server to be used again' },
  );
  await mounted.unmount();
}

const CHECKS = {
  async 'large files go to the data servers, come from them, and match on the bricks'() {
    const names = ['a', 'b', 'c', 'd', 'e', 'f'];
    const writer = await mountCluster();
    for (const name of names) await writer.run(['cp', source, name]);
    for (const node of DATA_NODES) {
      const own = names.filter((name) => nodeOf(name) === node).length;
      assert.ok((await traffic('received', node)) >= own * SIZE);
    }
    assert.ok((await traffic('received', 1)) < MIB);
    await writer.unmount();
    const reader = await mountCluster();
    for (const name of names) await reader.run(`cmp ${source} ${name}; cmp ${source} ${onBrick(name)}`);
    assert.ok((await traffic('sent', ...DATA_NODES)) >= names.length * SIZE);
    assert.ok((await traffic('sent', 1)) < MIB);
    assert.equal(fallbacks(writer) + fallbacks(reader), 0);
    await reader.unmount();
  },

  async 'with nopnfs, the data servers get nothing'() {
    const mounted = await mountCluster('nopnfs');
    await mounted.run(`cp ${source} plain; cmp ${source} plain`);
    assert.equal(await traffic('received', ...DATA_NODES), 0);
    await mounted.unmount();
  },

  async 'a file that is synced as it grows, cut, locked and removed keeps its bytes'() {
    const mounted = await mountCluster('cachesize=16M');
    await mounted.run(
      `dd if=${source} of=grown bs=1M & while kill -0 $! 2>/dev/null; do sync grown || true; done; wait $!`,
    );
    await run(['cmp', source, onBrick('grown')]);
    await mounted.run(`
      truncate -s 3000000 grown; flock grown dd if=${source} of=grown bs=1M skip=2 seek=2 conv=notrunc oflag=dsync
      exec 3<grown; rm grown; dd iflag=fullblock bs=1M <&3 | cmp - ${source}`);
    assert.equal(fallbacks(mounted), 0, mounted.log());
    await mounted.unmount();
  },

  'a data server is killed under buffered writes': () => killedUnderFio('buffered', '--rw=write --bs=1m'),
  'a data server is killed under random direct writes': () =>
    killedUnderFio('direct', '--rw=randwrite --bs=256k --direct=1 --ioengine=libaio --iodepth=8'),

  async 'a data server is killed, and is back before the commit'() {
    const mounted = await mountCluster();
    await underFio(mounted, 'quick', '--rw=write --bs=1m', (node) => signal(node, 'KILL'));
    await mounted.unmount();
  },

  async 'a data server is frozen'() {
    const mounted = await mountCluster('timeo=30');
    await underFio(mounted, 'frozen', '--rw=write --bs=1m', (node) => signal(node, 'STOP'));
    await signal(nodeOf('frozen'), 'CONT');
    assert.equal(fallbacks(mounted), 1, mounted.log());
    await mounted.unmount();
  },

  async 'the daemon is restarted, and then killed'() {
    const mounted = await mountCluster();
    await underFio(mounted, 'daemon', '--rw=write --bs=1m', async () => {
      await mounted.ctl('restart');
      await killDaemon(mounted);
    });
    assert.equal(fallbacks(mounted), 0, mounted.log());
    await mounted.unmount();
  },

  async 'the library uses the data servers'() {
    const before = await traffic('received', 1);
    const script = `
      import { readFileSync } from 'node:fs';
      import { connect } from ${JSON.stringify(new URL('../../../dist/index.js', import.meta.url))};
      const nfs = await connect('192.0.2.1:/export');
      await nfs.writeFile('library', readFileSync(process.argv[1]));
      console.log(JSON.stringify(nfs.stats().servers.map(({ writtenBytes }) => writtenBytes)));
      await nfs.close();`;
    const { stdout } = await run([
      ...inNetwork,
      process.execPath,
      '--input-type=module',
      '-e',
      script,
      source,
    ]);
    assert.deepEqual([JSON.parse(stdout), before], [[0, SIZE], 0]);
    await run(['cmp', source, onBrick('library')]);
    await run(`${inNetwork.join(' ')} ${bin('nfs41')} cat nfs://192.0.2.1/export/library | cmp - ${source}`);
  },

  async 'the metadata server has not crashed'() {
    assert.equal(starts(1), 1);
  },

  async 'the metadata server is killed'() {
    const mounted = await mountCluster();
    const before = starts(1);
    await underFio(mounted, 'metadata', '--rw=write --bs=1m', () => signal(1, 'KILL'));
    await mounted.unmount();
    assert.equal(starts(1), before + 1);
  },
};

try {
  const [, pid] = await cluster.waitForOutput(/ready as process (\d+)/, 300_000);
  inNetwork = ['nsenter', '-t', pid, '--net'];
  inProcesses = ['nsenter', '-t', pid, '--pid'];
  await run(`head -c ${SIZE} /dev/urandom >${source}`);
  for (const [name, check] of Object.entries(CHECKS)) {
    if (!name.includes(process.argv[2] ?? '')) continue;
    await check();
    console.log(`ok: ${name}`);
  }
} catch (error) {
  console.error(error);
  process.exitCode = 1;
} finally {
  await cleanUp();
}
