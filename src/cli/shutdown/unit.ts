import { existsSync } from 'node:fs';

export const FLUSH_UNIT = 'nfs41-flush.service';

/** As sd_booted(3) tells. */
export function runsSystemd(): boolean {
  return existsSync('/run/systemd/system');
}

/** An upgrade with npm leaves the units of the last setup in place. */
export function lacksFlushUnit(): boolean {
  const prefixes = ['/etc', '/usr/local/lib', '/usr/lib', '/lib'];
  return runsSystemd() && !prefixes.some((prefix) => existsSync(`${prefix}/systemd/system/${FLUSH_UNIT}`));
}
