// Descriptors in the messages of a Unix socket (SCM_RIGHTS in unix(7)).
import koffi from 'koffi';
import { ErrnoError } from '../../base/errors.ts';
import { checked, lastError, libcFunction } from '../libc.ts';

const AF_UNIX = 1;
const SOCKET_TYPES = { stream: 1, datagram: 2 } as const;
const SOCK_CLOEXEC = 0x80000;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG_PEEK = 2;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x4000_0000;
const F_SETFD = 2;
const FD_CLOEXEC = 1;

const ioVector = koffi.struct({ base: 'void *', length: 'size_t' });
koffi.struct('rights_msghdr', {
  name: 'void *',
  nameLength: 'uint32_t',
  vectors: koffi.pointer(ioVector),
  vectorCount: 'size_t',
  control: 'void *',
  controlLength: 'size_t',
  flags: 'int',
});
/** A struct cmsghdr with one descriptor after it. */
const rightsMessage = koffi.struct({ length: 'size_t', level: 'int', type: 'int', descriptor: 'int' });

type Transfer = (socket: number, message: object, flags: number) => number;
const socketpair = checked('int socketpair(int, int, int, void *)');
const recvmsg = libcFunction<Transfer>('long recvmsg(int, rights_msghdr *, int)');
const sendmsg = libcFunction<Transfer>('long sendmsg(int, rights_msghdr *, int)');

function messageWith(control: Buffer): object {
  const vectors = { base: Buffer.alloc(1), length: 1 };
  return {
    name: null,
    nameLength: 0,
    vectors,
    vectorCount: 1,
    control,
    controlLength: control.length,
    flags: 0,
  };
}

export function socketPair(type: keyof typeof SOCKET_TYPES): [number, number] {
  const ends = new Int32Array(2);
  socketpair(AF_UNIX, SOCKET_TYPES[type] | SOCK_CLOEXEC, 0, ends);
  return [...ends] as [number, number];
}

export function sendDescriptor(socket: number, descriptor: number): void {
  const control = Buffer.alloc(koffi.sizeof(rightsMessage));
  const length = koffi.offsetof(rightsMessage, 'descriptor') + 4;
  koffi.encode(control, rightsMessage, { length, level: SOL_SOCKET, type: SCM_RIGHTS, descriptor });
  if (sendmsg(socket, messageWith(control), MSG_DONTWAIT) < 0) throw lastError();
}

/** With `peek` it yields a copy, and the message stays. Fails with EAGAIN if there is none. */
export function receiveDescriptor(socket: number, peek = false): number {
  const control = Buffer.alloc(koffi.sizeof(rightsMessage));
  const flags = MSG_DONTWAIT | MSG_CMSG_CLOEXEC | (peek ? MSG_PEEK : 0);
  if (recvmsg(socket, messageWith(control), flags) < 0) throw lastError();
  const rights: { type: number; descriptor: number } = koffi.decode(control, rightsMessage);
  if (rights.type !== SCM_RIGHTS) throw new ErrnoError('EPROTO', 'the message has no descriptor');
  return rights.descriptor;
}

/** Keeps an inherited descriptor from the programs that this process starts. */
export function closeOnExec(descriptor: number): void {
  checked('int fcntl(int, int, int)')(descriptor, F_SETFD, FD_CLOEXEC);
}
