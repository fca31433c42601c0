// Run by hand: Linux's client against the reference server's striped layouts, both inside the guest.
// node test/interop/server/kernel-layouts.js [dense|sparse ...]
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { cleanUp } from '../../support/cleanup.js';
import { bin, guest, mountWithKernel, waitFor } from '../../support/index.js';

const UNIT = 64 * 1024;
const SIZE = 24 * UNIT + 1000;
const SHARES = [8 * UNIT + 1000, 8 * UNIT, 8 * UNIT];
const TELL = '$s = IO::Socket::UNIX->new(shift) or die; print $s shift, "\\n"; print scalar <$s>';
const KINDS = {
  dense: [3050, '4.2', []],
  sparse: [3051, '4.1', ['--sparse', '--commit-through-mds', '--return-on-close']],
};

async function check(port, version, flags) {
  const machine = await guest();
  const home = `${machine.exportDirectory}/layouts-${randomUUID()}`;
  await machine.run(`mkdir -p ${home}/export; head -c ${SIZE} /dev/urandom >${home}/original`);
  const server = machine.start([
    ...[bin('nfs41-serve'), `${home}/export`, '--port', port, '--no-root-squash', '--state', `${home}/state`],
    ...['0,0', '0', '0'].flatMap((ports) => ['--data-server', ports]),
    ...['--stripe-unit', UNIT, '--control', `${home}/control`, ...flags],
  ]);
  await server.waitForOutput('data server 2');
  const tell = async (line) => {
    const { stdout } = await machine.run(['perl', '-MIO::Socket::UNIX', '-e', TELL, `${home}/control`, line]);
    return JSON.parse(stdout).result;
  };
  const counted = async (key) => {
    const counts = await tell('counts');
    return [counts, ...counts.dataServers].map((each) => each[key]);
  };
  const options = `vers=${version},port=${port}`;
  const linux = await mountWithKernel({ path: '/' }, { host: '127.0.0.1', options });
  const write = (name) =>
    linux.run(
      `dd if=${home}/original of=${name} bs=1M conv=fsync; cmp ${home}/original ${home}/export/${name}`,
    );

  await write('file');
  assert.deepEqual(await counted('bytesWritten'), [0, ...SHARES]);
  // With a count, since Linux 6.12 misses the end of the file in a direct read under a dense layout.
  await linux.run(`dd if=file bs=1M iflag=direct,count_bytes count=${SIZE} | cmp - ${home}/original`);
  assert.deepEqual(await counted('bytesRead'), [0, ...SHARES]);

  await machine.run(`${bin('nfs41')} cat nfs://127.0.0.1:${port}/file | cmp - ${home}/original`);
  const [, ...afterOurs] = await counted('bytesRead');
  assert(
    afterOurs.every((bytes, index) => bytes > SHARES[index]),
    `our client used no layout: ${afterOurs}`,
  );

  const holder = linux.start('exec 3<>held; echo before >&3; sync held; echo ready; sleep 600');
  await holder.waitForOutput('ready');
  assert.equal(await tell('recall held'), 1);
  await waitFor(async () => (await tell('recall held')) === 0);
  holder.kill();
  await tell('restart 1');
  await write('again');
  await linux.stop();
  server.kill('SIGTERM');
  assert.doesNotMatch((await server.succeeded()).stderr, /revoked|failed/);
  return `Linux wrote and read ${SHARES.join(', ')} bytes at the data servers; with ours they read ${afterOurs.join(', ')}`;
}

try {
  for (const kind of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(KINDS))
    console.log(`${kind}: ${await check(...KINDS[kind])}`);
} finally {
  await cleanUp();
}
