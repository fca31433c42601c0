// For each NAME=GROUPS, takes those groups and has one io_uring worker make that directory, as user 1501.
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

const libc = koffi.load(null);
const setUp = libc.func('long syscall(long, long, void *)');
const enter = libc.func('long syscall(long, long, long, long, long, long, long)');
const mmap = libc.func('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const copyOut = libc.func('void *memcpy(void *, intptr_t, size_t)');
const copyIn = libc.func('void *memcpy(intptr_t, const void *, size_t)');
const strdup = libc.func('uintptr_t strdup(const char *)');
const [SETUP, ENTER, GETEVENTS, OP_MKDIRAT, AT_FDCWD, OFF_SQES] = [425, 426, 1, 37, -100, 0x1000_0000];

const parameters = Buffer.alloc(120);
const ring = setUp(SETUP, 8, parameters);
if (ring < 0) throw new Error(`io_uring_setup: ${getSystemErrorName(-koffi.errno())}`);
const [tailAt, completionsAt] = [parameters.readUInt32LE(44), parameters.readUInt32LE(100)];
const [queues, entries] = [0, OFF_SQES].map((offset) => mmap(null, 4096, 3, 1, ring, offset));

for (const [index, step] of process.argv.slice(2).entries()) {
  const [name, groups] = step.split('=');
  process.seteuid(0);
  process.setgroups(groups ? [Number(groups)] : []);
  process.setegid(1501);
  process.seteuid(1501);
  // The submission array is all zeros, so each submission is entry 0.
  const entry = Buffer.alloc(64);
  entry[0] = OP_MKDIRAT;
  entry.writeInt32LE(AT_FDCWD, 4);
  entry.writeBigUInt64LE(BigInt(strdup(name)), 16);
  entry.writeUInt32LE(0o755, 24);
  copyIn(entries, entry, entry.length);
  copyIn(queues + tailAt, Uint32Array.of(index + 1), 4);
  // No completion is ever consumed.
  enter(ENTER, ring, 1, index + 1, GETEVENTS, 0, 0);
  const result = new Int32Array(1);
  copyOut(result, queues + completionsAt + 16 * index + 8, 4);
  console.log(result[0] < 0 ? getSystemErrorName(result[0]) : 'done');
}
