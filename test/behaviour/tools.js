// Short forms that keep the cases readable. Paths are relative to the case's own directory.
import assert from 'node:assert/strict';
import { createCipheriv } from 'node:crypto';
import fs from 'node:fs';
import { setresgid, setresuid } from './system-calls.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
/** The size for a case that moves much data. */
export const scaled = (has, size) => (has.bulk ? size : size / 16);
export const equal = assert.deepEqual;
export const put = fs.writeFileSync;
export const text = (path) => fs.readFileSync(path, 'utf8');
export const list = (path = '.') => fs.readdirSync(path).sort();
export const stat = (path) => fs.lstatSync(path, { bigint: true });
export const modeOf = (path) => fs.lstatSync(path).mode & 0o7777;
export const sizeOf = (path) => fs.lstatSync(path).size;
export const fails = (code, action) => assert.throws(action, { code });

/** Bytes that repeat nowhere, the same for the same seed. */
export function noise(length, seed = 0) {
  return createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(length));
}

export function sameBytes(actual, expected) {
  if (actual.equals(expected)) return;
  const at = actual.findIndex((byte, index) => byte !== expected[index]);
  assert.fail(`got ${actual.length} bytes for ${expected.length}, and the first wrong one is at ${at}`);
}

export const holds = (path, expected) => sameBytes(fs.readFileSync(path), expected);

const descriptors = new Set();

/** What a case leaves open is closed after it. */
export function open(path, flags = 'r+', mode = 0o644) {
  const descriptor = fs.openSync(path, flags, mode);
  descriptors.add(descriptor);
  return descriptor;
}

export function close(descriptor) {
  descriptors.delete(descriptor);
  fs.closeSync(descriptor);
}

export function closeAll() {
  for (const descriptor of descriptors) close(descriptor);
}

export function writeAt(descriptor, position, data) {
  const bytes = Buffer.from(data);
  equal(fs.writeSync(descriptor, bytes, 0, bytes.length, position), bytes.length);
}

export function readAt(descriptor, position, length) {
  const bytes = Buffer.alloc(length);
  return bytes.subarray(0, fs.readSync(descriptor, bytes, 0, length, position));
}

export const textAt = (descriptor, position = 0) => readAt(descriptor, position, 100).toString();

/** Runs `action` with another user's identity, and none of root's powers. */
export function as({ uid, gid, groups = [] }, action) {
  const rootsGroups = process.getgroups();
  process.setgroups(groups);
  setresgid(gid, gid, 0);
  setresuid(uid, uid, 0);
  try {
    return action();
  } finally {
    setresuid(0, 0, 0);
    setresgid(0, 0, 0);
    process.setgroups(rootsGroups);
  }
}

/** Gives a clock as coarse as the kernel's tick the time to move. */
export function tick() {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 25);
}
