// In which user namespace an inherited descriptor was mounted. Requests carry the IDs of that one, and
// the kernel does not say which it is.
import { closeSync, openSync, readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { checked } from '../libc.ts';

const NS_GET_USERNS = 0xb701;
const ioctl = checked('int ioctl(int, unsigned long)');

/** ioctl_ns(2) refuses to give an owner that is outside our user namespace. */
function ownsMountNamespace(): boolean {
  const namespace = openSync('/proc/self/ns/mnt', 'r');
  const owner = attempt(() => ioctl(namespace, NS_GET_USERNS));
  closeSync(namespace);
  if (owner !== undefined) closeSync(owner);
  return owner !== undefined;
}

function isFromOurMountNamespace(descriptor: number): boolean {
  const [, id] = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${descriptor}`, 'utf8')) ?? [];
  return `\n${readFileSync('/proc/self/mountinfo', 'utf8')}`.includes(`\n${id} `);
}

/** /dev/fuse must be opened in the user namespace that mounts it, so where it was opened is good evidence. */
export function likelyMounter(descriptor: number): 'inside' | 'outside' {
  return attempt(() => isFromOurMountNamespace(descriptor) && ownsMountNamespace()) === false
    ? 'outside'
    : 'inside';
}
