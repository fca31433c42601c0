// For a peer: ways to move data in which the kernel asks the daemon for no size first.
import fs from 'node:fs';
import { bind, copyRange, map } from '../behaviour/system-calls.js';
import { dataCalls } from '../differential/data-calls.js';

const ROOM = 16 << 20;
const [RWF_APPEND, RWF_NOAPPEND] = [0x10, 0x20];
const memoryFile = bind('int memfd_create(const char *, int)');
const sendfile = bind('long sendfile(int, int, void *, size_t)');
const splice = bind('long splice(int, void *, int, void *, size_t, int)');
const pipe = bind('int pipe(void *)');
const pwritev2 = bind('long pwritev2(int, void *, int, int64_t, int)');

function collect(step) {
  const sink = memoryFile('sink', 0);
  let size = 0;
  for (let count = 1; count > 0; size += count) count = step(sink, BigInt64Array.of(BigInt(size)));
  const bytes = Buffer.alloc(size);
  fs.readSync(sink, bytes, 0, size, 0);
  fs.closeSync(sink);
  return bytes;
}

export const bySendfile = (descriptor) => collect((sink, at) => sendfile(sink, descriptor, at, ROOM));

export const sendFrom = (descriptor, offset) =>
  sendfile(memoryFile('sink', 0), descriptor, BigInt64Array.of(BigInt(offset)), 4096);

export function appendAndSend(descriptor, bytes) {
  fs.writeSync(descriptor, bytes);
  return bySendfile(descriptor);
}

export function bySplice(descriptor) {
  const ends = new Int32Array(2);
  pipe(ends);
  return collect((sink, at) => {
    const count = splice(descriptor, at, ends[1], null, 65536, 0);
    return count && splice(ends[0], null, sink, null, count, 0);
  });
}

/** The copy must be on the same mount, or the kernel refuses it. */
export function byCopyRange(descriptor, _size, copyPath) {
  const copy = fs.openSync(copyPath, 'w');
  for (let at = 0, count = 1; count > 0; at += count) count = copyRange(descriptor, at, copy, at, ROOM);
  fs.closeSync(copy);
  return fs.readFileSync(copyPath);
}

export function byMapping(descriptor, size) {
  const mapping = map(descriptor, size);
  const bytes = mapping.read(0, size);
  mapping.unmap();
  return bytes;
}

/** The mapping stays, so that nothing but `sync` writes the page. */
export function storeMapped(descriptor, offset, text, { sync = false } = {}) {
  const mapping = map(descriptor, offset + text.length);
  mapping.write(offset, text);
  if (sync) mapping.sync();
}

const syncFileRange = bind('int sync_file_range(int, int64_t, int64_t, uint32_t)');
const SYNC_FILE_RANGE_WRITE = 2;
export const startWriteBack = (descriptor) => syncFileRange(descriptor, 0, 0, SYNC_FILE_RANGE_WRITE);

function writeWith(flags, descriptor, offset, text) {
  const memory = map(-1, text.length);
  memory.write(0, text);
  return pwritev2(
    descriptor,
    BigUint64Array.of(BigInt(memory.address), BigInt(text.length)),
    1,
    offset,
    flags,
  );
}

export const appendOnce = (descriptor, text) => writeWith(RWF_APPEND, descriptor, 0, text);
export const writeInPlace = (descriptor, offset, text) => writeWith(RWF_NOAPPEND, descriptor, offset, text);

/** `size` bytes of `byte`, in writes of `block`. Yields the first error's code. */
export function fill(descriptor, byte, size, block) {
  const bytes = Buffer.alloc(block, byte);
  try {
    for (let done = 0; done < size; )
      done += fs.writeSync(descriptor, bytes, 0, Math.min(block, size - done));
  } catch ({ code }) {
    return code;
  }
}

const outcomes = new Set();
let writingThreads = 0;

/** Starts threads that each write the first byte `count` times. */
export function writeInThreads(descriptor, threads, count) {
  const writeOn = (left) =>
    fs.write(descriptor, 'n', 0, (error) => {
      outcomes.add(error?.code ?? 'ok');
      if (left > 1) writeOn(left - 1);
      else writingThreads--;
    });
  outcomes.clear();
  for (writingThreads = 0; writingThreads < threads; writingThreads++) writeOn(count);
}

export const threadOutcomes = () => writingThreads === 0 && [...outcomes];

/** Whether a thread waits for a FUSE reply. */
export const waitsForReply = () =>
  fs
    .readdirSync('/proc/self/task')
    .some((id) => /request_wait|fuse/.test(fs.readFileSync(`/proc/self/task/${id}/wchan`, 'utf8')));

const fcntl = bind('int fcntl(int, int, int)');
const F_SETFL = 4;
export const setFlags = (descriptor, flags) => fcntl(descriptor, F_SETFL, flags);

export const aioWrite = (descriptor, offset, length) =>
  dataCalls.aioWrite(descriptor, [{ offset, length, stamp: 0 }])[0];

/** Gives the error of the fsync, and the last byte, as a mapping shows it straight after it. */
export function writeSyncAndLoad(descriptor, length) {
  const mapping = map(descriptor, length);
  fs.writeSync(descriptor, Buffer.alloc(length, 1), 0, length, 0);
  try {
    fs.fsyncSync(descriptor);
  } catch ({ code }) {
    return [code, mapping.read(length - 1, 1)[0]];
  } finally {
    mapping.unmap();
  }
}
