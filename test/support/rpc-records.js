// Just enough of RPC (RFC 5531) and COMPOUND for a proxy to say what passes through it.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { projectRoot } from './project.js';

const LAST_FRAGMENT = 0x8000_0000;
const RPCSEC_GSS = 6;
const GssService = { NONE: 1, INTEGRITY: 2 };

/** Returns a function that takes the chunks of a stream, and calls `onRecord` with each whole record. */
export function recordSplitter(onRecord) {
  let chunks = [];
  let buffered = 0;
  let needed = 4;
  let fragments = [];
  return (chunk) => {
    chunks.push(chunk);
    buffered += chunk.length;
    while (buffered >= needed) {
      const bytes = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
      const mark = bytes.readUInt32BE(0);
      chunks = [bytes];
      needed = 4 + (mark % LAST_FRAGMENT);
      if (buffered < needed) return;
      fragments.push(bytes.subarray(4, needed));
      chunks = buffered > needed ? [bytes.subarray(needed)] : [];
      buffered -= needed;
      needed = 4;
      if (mark >= LAST_FRAGMENT) {
        const record = fragments.length === 1 ? fragments[0] : Buffer.concat(fragments);
        fragments = [];
        onRecord(record);
      }
    }
  };
}

export function recordMark(record) {
  const mark = Buffer.alloc(4);
  mark.writeUInt32BE(LAST_FRAGMENT + record.length);
  return mark;
}

/** Resolves to a function that describes a call. It uses the built codecs, which plain Node can load. */
export async function callDecoder() {
  const load = (path) => import(/* @vite-ignore */ pathToFileURL(join(projectRoot, 'dist', path)).href);
  const { XdrReader } = await load('xdr/reader.js');
  const known = new Map();
  const key = (direction, minorVersion, code) => `${direction} ${minorVersion} ${code}`;
  const files = readdirSync(join(projectRoot, 'dist/protocol/operations')).filter((name) =>
    name.endsWith('.js'),
  );
  const modules = await Promise.all(files.map((name) => load(`protocol/operations/${name}`)));
  const exported = modules.flatMap((module) => Object.values(module));
  for (const minorVersion of [1, 2]) {
    // An operation whose number depends on the minor version is exported as a table, and takes precedence.
    for (const operation of [...exported, ...exported.map((table) => table[minorVersion])]) {
      if (!operation?.opName) continue;
      const direction = operation.opName.startsWith('CB_') ? 'back' : 'fore';
      known.set(key(direction, minorVersion, operation.code), operation);
    }
  }

  function readCall(call, direction) {
    const reader = new XdrReader(call.bytes.subarray(20));
    const procedure = reader.u32();
    const flavour = reader.u32();
    const credential = reader.opaque(400);
    reader.u32();
    reader.opaque(400);
    if (procedure !== 1) return;
    if (flavour === RPCSEC_GSS && credential.readUInt32BE(12) !== GssService.NONE) {
      if (credential.readUInt32BE(12) !== GssService.INTEGRITY) return;
      reader.u64();
    }
    call.tag = reader.opaque(1024).toString('latin1');
    call.minorVersion = reader.u32();
    if (direction === 'back') reader.u32();
    for (let left = reader.u32(); left > 0; left--) {
      call.offsets.push(call.bytes.length - reader.remaining);
      const code = reader.u32();
      const operation = known.get(key(direction, call.minorVersion, code));
      call.operations.push(operation?.opName ?? String(code));
      if (!operation) return;
      call.args.push(operation.args.read(reader));
    }
  }

  return (bytes, direction) => {
    const call = {
      xid: bytes.readUInt32BE(0),
      bytes,
      size: bytes.length,
      operations: [],
      args: [],
      offsets: [],
    };
    try {
      readCall(call, direction);
    } catch (error) {
      call.undecodable = error.message;
    }
    return call;
  };
}
