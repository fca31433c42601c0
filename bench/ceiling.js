// node ceiling.js PORT DIRECTORY BYTES
//
// The READs and WRITEs of the sequential jobs, straight from the client layer with no cache and no FUSE
// above it. It reads `large` and writes `written` in /export/DIRECTORY, and prints both MiB/s as JSON.
import { randomBytes } from 'node:crypto';
import { utf8 } from '../dist/base/byte-string.js';
import { systemClock } from '../dist/base/clock.js';
import { silentLog } from '../dist/base/log.js';
import { Client } from '../dist/client/client.js';
import { COMMIT, READ, Stable, WRITE } from '../dist/protocol/operations/data.js';
import { GETFH, LOOKUP, PUTFH, PUTROOTFH } from '../dist/protocol/operations/names.js';
import { ANONYMOUS_STATEID as stateid } from '../dist/protocol/types.js';
import { authSys } from '../dist/rpc/auth/auth-sys.js';
import { connector } from '../dist/rpc/endpoint.js';
import { tcpDialer } from '../dist/rpc/stream/tcp.js';

const MIB = 1 << 20;
const DEPTH = 12;
/** As under the default cache, a COMMIT now and then lets the server's disk work beside the link. */
const COMMIT_EVERY = 88 * MIB;

const directory = process.argv[3];
const [port, , bytes] = process.argv.slice(2).map(Number);
const client = await Client.connect({
  paths: [
    { name: 'ceiling', connector: connector(tcpDialer({ host: '127.0.0.1', port }), authSys('bench')) },
  ],
  clock: systemClock,
  random: randomBytes,
  log: silentLog,
});
const send = (requests, options) => client.send(client.machine, requests, options);
const handleOf = async (name) =>
  (
    await send([PUTROOTFH(), LOOKUP(utf8('export')), LOOKUP(utf8(directory)), LOOKUP(utf8(name)), GETFH()])
  ).at(-1);

async function rateOf(limit, move, finish) {
  const size = Math.min(MIB, limit);
  const buffers = Array.from({ length: DEPTH }, () => randomBytes(size));
  const began = performance.now();
  let next = 0;
  let moved = 0;
  await Promise.all(
    buffers.map(async (buffer) => {
      while (next < bytes) {
        next += size;
        const count = await move(next - size, buffer);
        moved += count;
      }
    }),
  );
  await finish?.();
  return moved / MIB / ((performance.now() - began) / 1000);
}

const large = await handleOf('large');
const read = await rateOf(client.limits.readBytes, async (offset, sink) => {
  const request = READ({ stateid, offset: BigInt(offset), count: sink.length });
  return (await send([PUTFH(large), request], { sink }))[1].data.length;
});

const written = await handleOf('written');
const commits = [];
const commit = () => commits.push(send([PUTFH(written), COMMIT({ offset: 0n, count: 0 })]));
const write = await rateOf(
  client.limits.writeBytes,
  async (offset, data) => {
    if (offset > 0 && offset % COMMIT_EVERY < data.length) commit();
    const request = WRITE({ stateid, offset: BigInt(offset), stable: Stable.UNSTABLE, data: [data] });
    return (await send([PUTFH(written), request]))[1].count;
  },
  () => {
    commit();
    return Promise.all(commits);
  },
);
await client.close();
console.log(JSON.stringify({ 'sequential-read': read, 'sequential-write': write }));
