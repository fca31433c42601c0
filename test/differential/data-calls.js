// The calls that move data, as an agent makes them. They go straight to libc, since Node would finish a
// short write by itself, and none asks for the file's size, since that would refresh the kernel's.
import { closeSync, ftruncateSync } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { bind, copyRange, map, readToAddress, writeFromAddress } from '../behaviour/system-calls.js';
import { bytesOf, LONGEST, MiB } from './random.js';

const libc = {
  read: bind('long read(int, intptr_t, size_t)'),
  write: bind('long write(int, intptr_t, size_t)'),
  preadv2: bind('long preadv2(int, void *, int, int64_t, int)'),
  pwritev2: bind('long pwritev2(int, void *, int, int64_t, int)'),
  sendfile: bind('long sendfile(int, int, void *, size_t)'),
  splice: bind('long splice(int, void *, int, void *, size_t, uint32_t)'),
  pipe: bind('int pipe(void *)'),
  mmap: bind('intptr_t mmap(void *, size_t, int, int, int, int64_t)'),
  msync: bind('int msync(intptr_t, size_t, int)'),
  munmap: bind('int munmap(intptr_t, size_t)'),
  lseek: bind('int64_t lseek(int, int64_t, int)'),
  ioSetup: bind('long syscall(long, long, void *)'),
  ioSubmit: bind('long syscall(long, uint64_t, long, void *)'),
  ioGetEvents: bind('long syscall(long, uint64_t, long, long, void *, void *)'),
};
const Aio = { x64: { SETUP: 206, SUBMIT: 209, EVENTS: 208 }, arm64: { SETUP: 0, SUBMIT: 2, EVENTS: 4 } }[
  process.arch
];
const Iocb = { SIZE: 64, data: 0, opcode: 16, descriptor: 20, buffer: 24, length: 32, offset: 40 };
const [PROT_READ, PROT_WRITE, MAP_SHARED, MS_SYNC] = [1, 2, 1, 4];
const MAPPED = 64 * MiB;
const DEEPEST = 64;

const memory = map(-1, LONGEST);
const iocbs = map(-1, DEEPEST * Iocb.SIZE);
/** The other end of each splice, and of each copy to or from a mapping. */
const scratch = bind('int memfd_create(const char *, uint32_t)')('scratch', 0);
const aioContext = new BigUint64Array(1);
libc.ioSetup(Aio.SETUP, DEEPEST, aioContext);

/** Node's own table lacks some, such as EDQUOT, and gives a text that ends in the number. */
export const errnoName = (code) =>
  Object.keys(constants.errno).find((name) => code?.endsWith(` -${constants.errno[name]}`)) ?? code;

const words = (...values) => BigInt64Array.from(values, BigInt);

function inMemory(data) {
  memory.write(0, bytesOf(data));
  return memory.address;
}

function inScratch(data) {
  writeFromAddress(scratch, inMemory(data), data.length, 0);
  return scratch;
}

function throughScratch(fill) {
  ftruncateSync(scratch, 0);
  return memory.read(0, readToAddress(scratch, memory.address, fill(), 0));
}

function threeVectors(length) {
  const [first, second] = [Math.floor(length / 7), Math.floor(length / 2)];
  const { address } = memory;
  return words(address, first, address + first, second - first, address + second, length - second);
}

/** For calls that may always move less than they were asked to. As in the kernel, progress hides an error. */
function untilDone(length, move) {
  let done = 0;
  try {
    for (let moved = 1; moved > 0 && done < length; done += moved) moved = move(done, length - done);
  } catch (error) {
    if (done === 0) throw error;
  }
  return done;
}

/** These copy between two descriptors, and take the same arguments. */
export const copies = {
  copy_file_range: (from, fromOffset, to, toOffset, length) =>
    untilDone(length, (done, left) => copyRange(from, fromOffset + done, to, toOffset + done, left)),
  sendfile(from, fromOffset, to, toOffset, length) {
    libc.lseek(to, toOffset, 0);
    return untilDone(length, (done, left) => libc.sendfile(to, from, words(fromOffset + done), left));
  },
  splice(from, fromOffset, to, toOffset, length) {
    const pipe = new Int32Array(2);
    libc.pipe(pipe);
    try {
      return untilDone(length, (done, left) => {
        const piped = libc.splice(from, words(fromOffset + done), pipe[1], null, left, 0);
        const drain = (out, rest) => libc.splice(pipe[0], null, to, words(toOffset + done + out), rest, 0);
        const drained = untilDone(piped, drain);
        if (drained < piped) throw Object.assign(new Error('the pipe was not drained'), { code: 'EIO' });
        return drained;
      });
    } finally {
      for (const end of pipe) closeSync(end);
    }
  },
};

/** Submits all of `ranges` at once, each with its own part of `memory`. Gives a count or an errno for each. */
function submit(descriptor, opcode, ranges) {
  const blocks = Buffer.alloc(ranges.length * Iocb.SIZE);
  let used = 0;
  const places = ranges.map(({ offset, length, stamp }, index) => {
    const block = blocks.subarray(index * Iocb.SIZE);
    block.writeUInt32LE(index, Iocb.data);
    block.writeUInt16LE(opcode, Iocb.opcode);
    block.writeUInt32LE(descriptor, Iocb.descriptor);
    block.writeBigInt64LE(BigInt(memory.address + used), Iocb.buffer);
    block.writeBigInt64LE(BigInt(length), Iocb.length);
    block.writeBigInt64LE(BigInt(offset), Iocb.offset);
    if (stamp !== undefined) memory.write(used, bytesOf({ stamp, length }));
    used += length;
    return used - length;
  });
  iocbs.write(0, blocks);
  const pointers = words(...ranges.map((_, index) => iocbs.address + index * Iocb.SIZE));
  const submitted = libc.ioSubmit(Aio.SUBMIT, aioContext[0], ranges.length, pointers);
  const outcomes = [];
  const event = new BigInt64Array(4);
  for (let left = submitted; left > 0; left--) {
    libc.ioGetEvents(Aio.EVENTS, aioContext[0], 1, 1, event, null);
    const [index, , result] = Array.from(event, Number);
    outcomes[index] = {
      place: places[index],
      count: result < 0 ? errnoName(getSystemErrorName(result)) : result,
    };
  }
  return outcomes;
}

export const dataCalls = {
  ...copies,
  read: (descriptor, length) => memory.read(0, libc.read(descriptor, memory.address, length)),
  pread: (descriptor, offset, length) =>
    memory.read(0, readToAddress(descriptor, memory.address, length, offset)),
  preadv: (descriptor, offset, length) =>
    memory.read(0, libc.preadv2(descriptor, threeVectors(length), 3, offset, 0)),
  write: (descriptor, data) => libc.write(descriptor, inMemory(data), data.length),
  pwrite: (descriptor, offset, data) => writeFromAddress(descriptor, inMemory(data), data.length, offset),
  pwritev(descriptor, offset, data, flag) {
    inMemory(data);
    const flags = { RWF_DSYNC: 2, RWF_APPEND: 0x10, RWF_NOAPPEND: 0x20 }[flag] ?? 0;
    return libc.pwritev2(descriptor, threeVectors(data.length), 3, offset, flags);
  },
  readBy: (descriptor, offset, length, copy) =>
    throughScratch(() => copies[copy](descriptor, offset, scratch, 0, length)),
  writeBy: (descriptor, offset, data, copy) =>
    copies[copy](inScratch(data), 0, descriptor, offset, data.length),
  aioRead: (descriptor, ranges) =>
    submit(descriptor, 0, ranges).map(({ place, count }) => (count >= 0 ? memory.read(place, count) : count)),
  aioWrite: (descriptor, ranges) => submit(descriptor, 1, ranges).map(({ count }) => count),

  mmap: (descriptor, writable) =>
    libc.mmap(null, MAPPED, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, descriptor, 0),
  msync: (address) => libc.msync(address, MAPPED, MS_SYNC),
  munmap: (address) => libc.munmap(address, MAPPED),
  // The kernel touches the mapping for us. It takes the same page faults, but a SIGBUS becomes EFAULT or a short count.
  load: (address, offset, length) =>
    throughScratch(() => writeFromAddress(scratch, address + offset, length, 0)),
  store: (address, offset, data) => readToAddress(inScratch(data), address + offset, data.length, 0),
};
