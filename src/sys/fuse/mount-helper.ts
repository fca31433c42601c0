// Mounting without root: the setuid program fusermount3 mounts, and hands the descriptor over a socket.
import { spawnSync } from 'node:child_process';
import { closeSync } from 'node:fs';
import koffi from 'koffi';
import { oneLine } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { checked, lastError, libcFunction } from '../libc.ts';

const HELPERS = ['fusermount3', 'fusermount'];

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0x80000;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x4000_0000;

const ioVector = koffi.struct({ base: 'void *', length: 'size_t' });
koffi.struct('helper_msghdr', {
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
const SCM_RIGHTS = 1;

const socketpair = checked('int socketpair(int, int, int, void *)');
const recvmsg = libcFunction<(socket: number, message: object, flags: number) => number>(
  'long recvmsg(int, helper_msghdr *, int)',
);

/** Fails with ENOENT if no helper is installed, and else with EPERM and the helper's own words. */
function runHelper(parameters: readonly string[], socket?: number): void {
  for (const helper of HELPERS) {
    const { error, status, stderr } = spawnSync(helper, parameters, {
      stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'],
      env: { ...process.env, _FUSE_COMMFD: '3' },
      encoding: 'utf8',
    });
    if (status === 0) return;
    if ((error as NodeJS.ErrnoException | undefined)?.code === 'ENOENT') continue;
    throw new ErrnoError('EPERM', oneLine(error?.message ?? (stderr.trim() || `${helper} failed`)));
  }
  throw new ErrnoError('ENOENT', 'fusermount3 is not installed');
}

function receiveDescriptor(socket: number): number {
  const control = Buffer.alloc(koffi.sizeof(rightsMessage));
  const message = {
    name: null,
    nameLength: 0,
    vectors: { base: Buffer.alloc(1), length: 1 },
    vectorCount: 1,
    control,
    controlLength: control.length,
    flags: 0,
  };
  if (recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) throw lastError();
  const rights: { type: number; descriptor: number } = koffi.decode(control, rightsMessage);
  if (rights.type !== SCM_RIGHTS) throw new ErrnoError('EPROTO', 'fusermount3 sent no descriptor');
  return rights.descriptor;
}

/** Options as libfuse and its helpers read them: a comma in a value does not start another option. */
export function joinFuseOptions(options: readonly string[]): string {
  return options.map((option) => option.replace(/[\\,]/g, '\\$&')).join(',');
}

/** Returns the descriptor of /dev/fuse for the new mount. */
export function mountThroughHelper(target: string, options: readonly string[]): number {
  const ends = new Int32Array(2);
  socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends);
  const [ours = -1, theirs = -1] = ends;
  try {
    runHelper(['-o', joinFuseOptions(options), '--', target], theirs);
    return receiveDescriptor(ours);
  } finally {
    closeSync(ours);
    closeSync(theirs);
  }
}

export function detachThroughHelper(target: string): void {
  runHelper(['-u', '-z', '--', target]);
}
