// Where to look for a ticket, in the order of rpc.gssd(8). Runs in the helper, as the ticket's owner.

import { lstatSync, readdirSync, type Stats } from 'node:fs';
import { dirname, join } from 'node:path';
import { attempt } from '../../base/attempt.ts';

const CACHE_PREFIX = 'krb5cc';
const MOST_CACHES = 32;
const MACHINE_SERVICES = ['root', 'nfs', 'host'];

/** The principals of a keytab that may speak for the machine, best first. */
export function machinePrincipals(principals: readonly string[], hostname: string): string[] {
  const short = (name: string): string => name.toLowerCase().split('.')[0] as string;
  const rank = (principal: string): number => {
    const [service = '', host] = principal.replace(/@[^@]*$/, '').split('/');
    if (host === undefined) return service.toLowerCase() === `${short(hostname)}$` ? 0 : -1;
    const order = MACHINE_SERVICES.indexOf(service);
    if (order < 0) return -1;
    return 1 + order + (short(host) === short(hostname) ? 0 : MACHINE_SERVICES.length);
  };
  return principals.filter((principal) => rank(principal) >= 0).sort((a, b) => rank(a) - rank(b));
}

/**
 * A user's ticket caches: the default one, then those in `directories`, newest first. Anyone can put a
 * file in /tmp, so a cache that is not the user's own is skipped.
 */
export function userCaches(uid: number, defaultCache: string, directories: readonly string[]): string[] {
  const found: { name: string; modified: number }[] = [];
  for (const directory of directories) {
    for (const entry of attempt(() => readdirSync(directory)) ?? []) {
      if (!entry.startsWith(CACHE_PREFIX)) continue;
      const path = join(directory, entry);
      const stats = ownedBy(uid, path);
      if (stats) found.push({ name: `${stats.isFile() ? 'FILE' : 'DIR'}:${path}`, modified: stats.mtimeMs });
    }
  }
  const names = found.sort((a, b) => b.modified - a.modified).map(({ name }) => name);
  const path = pathOf(defaultCache);
  if (path === undefined || ownedBy(uid, path)) names.unshift(defaultCache);
  return [...new Set(names)].slice(0, MOST_CACHES);
}

/** `undefined` for a cache that is not a file, such as a keyring, whose keeper checks the owner. */
function pathOf(cache: string): string | undefined {
  if (cache.startsWith('DIR::')) return dirname(cache.slice('DIR::'.length));
  return /^(?:FILE:|DIR:|(?![A-Z]+:))(.*)$/s.exec(cache)?.[1];
}

function ownedBy(uid: number, path: string): Stats | undefined {
  const stats = attempt(() => lstatSync(path));
  return stats?.uid === uid && (stats.isFile() || stats.isDirectory()) ? stats : undefined;
}
