// Loads libibverbs and librdmacm, on first use: a mount over TCP needs neither.

import { readFileSync } from 'node:fs';
import { endianness } from 'node:os';
import koffi, { type LibraryHandle } from 'koffi';
import { attempt } from '../../base/attempt.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { errnoName } from '../libc.ts';
import { Constant, Layout } from './verbs-layout.ts';

export type Pointer = bigint;
type Foreign<Result> = (...args: (Pointer | Buffer | number | string | null)[]) => Result;

const IBVERBS = {
  ibv_alloc_pd: 'void *(void *context)',
  ibv_dealloc_pd: 'int (void *pd)',
  ibv_reg_mr: 'void *(void *pd, void *address, size_t length, int access)',
  ibv_dereg_mr: 'int (void *mr)',
  ibv_create_comp_channel: 'void *(void *context)',
  ibv_destroy_comp_channel: 'int (void *channel)',
  ibv_create_cq: 'void *(void *context, int entries, void *cq_context, void *channel, int vector)',
  ibv_destroy_cq: 'int (void *cq)',
  ibv_get_cq_event: 'int (void *channel, void *cq, void *cq_context)',
  ibv_ack_cq_events: 'void (void *cq, unsigned int count)',
  ibv_wc_status_str: 'const char *(int status)',
} as const;

const RDMACM = {
  rdma_create_event_channel: 'void *()',
  rdma_destroy_event_channel: 'void (void *channel)',
  rdma_create_id: 'int (void *channel, void *id, void *context, int port_space)',
  rdma_destroy_id: 'int (void *id)',
  rdma_migrate_id: 'int (void *id, void *channel)',
  rdma_get_cm_event: 'int (void *channel, void *event)',
  rdma_ack_cm_event: 'int (void *event)',
  rdma_event_str: 'const char *(int event)',
  rdma_resolve_addr: 'int (void *id, void *source, void *destination, int milliseconds)',
  rdma_resolve_route: 'int (void *id, int milliseconds)',
  rdma_create_qp: 'int (void *id, void *pd, void *attributes)',
  rdma_destroy_qp: 'void (void *id)',
  rdma_connect: 'int (void *id, void *parameters)',
  rdma_disconnect: 'int (void *id)',
  rdma_bind_addr: 'int (void *id, void *address)',
  rdma_listen: 'int (void *id, int backlog)',
  rdma_accept: 'int (void *id, void *parameters)',
  rdma_reject: 'int (void *id, void *private_data, uint8_t length)',
} as const;

const LIBC = {
  getrlimit: 'int (int resource, void *limit)',
  getpagesize: 'int ()',
  inet_pton: 'int (int family, const char *text, void *address)',
  inet_ntop: 'const char *(int family, void *address, void *text, unsigned int size)',
  if_nametoindex: 'unsigned int (const char *name)',
} as const;

type Bound<Prototypes> = {
  readonly [Name in keyof Prototypes]: Prototypes[Name] extends `void *${string}`
    ? Foreign<Pointer | null>
    : Foreign<Prototypes[Name] extends `const char *${string}` ? string : number>;
};

export type VerbsLibrary = Bound<typeof IBVERBS & typeof RDMACM & typeof LIBC>;

function bind<Prototypes extends Record<string, string>>(
  library: LibraryHandle,
  prototypes: Prototypes,
): Bound<Prototypes> {
  const functions = Object.entries(prototypes).map(([name, prototype]) => [
    name,
    library.func(prototype.replace('(', `${name}(`)),
  ]);
  return Object.fromEntries(functions);
}

function open(file: string): LibraryHandle {
  try {
    return koffi.load(file);
  } catch {
    throw new RemedyError(
      'ENOENT',
      `RDMA needs ${file}, which cannot be loaded`,
      'install librdmacm and libibverbs (Debian: librdmacm1 ibverbs-providers), or use TCP',
    );
  }
}

export function loadVerbsLibrary(): VerbsLibrary {
  if (koffi.sizeof('void *') !== 8 || endianness() !== 'LE') {
    throw new RemedyError('ENOTSUP', 'RDMA works only on 64-bit little-endian machines', 'use TCP');
  }
  return {
    ...bind(open('libibverbs.so.1'), IBVERBS),
    ...bind(open('librdmacm.so.1'), RDMACM),
    ...bind(koffi.load(null), LIBC),
  };
}

/** Most verbs leave their error in errno; some return it. */
export function failure(call: string, errno: number = koffi.errno()): ErrnoError {
  const name = errnoName(errno);
  return new ErrnoError(name, `${call} failed with ${name}`);
}

export function pointerAt(structure: Pointer, offset: number): Pointer {
  return BigInt(koffi.decode.uint64(structure + BigInt(offset)));
}

export function intAt(structure: Pointer, offset: number): number {
  return koffi.decode.int32(structure + BigInt(offset));
}

/** A copy. */
export function bytesAt(structure: Pointer, offset: number, length: number): Buffer {
  return Buffer.from(new Uint8Array(koffi.view(structure + BigInt(offset), length)));
}

/** The kernel waives RLIMIT_MEMLOCK for CAP_IPC_LOCK, but only in the first user namespace. */
function mayLockWithoutLimit(): boolean {
  const procFile = (name: string): string =>
    attempt(() => readFileSync(`/proc/self/${name}`, 'latin1')) ?? '';
  const effective = /^CapEff:\s*(\w+)/m.exec(procFile('status'))?.[1] ?? '0';
  const capable = ((BigInt(`0x${effective}`) >> BigInt(Constant.CAP_IPC_LOCK)) & 1n) === 1n;
  return capable && /^\s*0\s+0\s+4294967295\s*$/.test(procFile('uid_map'));
}

export function lockedMemoryLimit(library: VerbsLibrary): number {
  if (mayLockWithoutLimit()) return Number.POSITIVE_INFINITY;
  const limit = Buffer.alloc(Layout.rlimit.sizeof);
  if (library.getrlimit(Constant.RLIMIT_MEMLOCK, limit) !== 0) throw failure('getrlimit');
  return Number(limit.readBigUInt64LE(Layout.rlimit.rlim_cur));
}
