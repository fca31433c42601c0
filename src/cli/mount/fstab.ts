import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { attempt } from '../../base/attempt.ts';
import { unescapeField } from '../../sys/files/octal-escapes.ts';

/** The options of the `nfs41` or `fuse.nfs41` line for a mount. LIBMOUNT_FSTAB is mount(8)'s own variable. */
export function fstabOptions(source: string, mountPoint: string): string[] | undefined {
  const text = attempt(() => readFileSync(process.env.LIBMOUNT_FSTAB ?? '/etc/fstab', 'utf8')) ?? '';
  for (const line of text.split('\n')) {
    const [what, where = '', type, options = ''] = line
      .trim()
      .split(/[ \t]+/)
      .map(unescapeField);
    if (
      what === source &&
      (type === 'nfs41' || type === 'fuse.nfs41') &&
      resolve(where) === resolve(mountPoint)
    ) {
      return options.split(',');
    }
  }
  return undefined;
}

/** systemd has a fixed list of network file system types, and mounts any other before the network is up. */
export function wouldStallBoot(options: readonly string[]): boolean {
  const atBoot = !options.includes('noauto') || options.includes('x-systemd.automount');
  return atBoot && !options.includes('_netdev');
}

/** mount(8) takes `suid` and `dev` for the defaults, and so does not hand them to a helper. */
export function withheldFromHelper(options: readonly string[]): string[] {
  return options.filter((option) => /^(no)?(suid|dev)$/.test(option));
}
