// Who a connection is to the server. Unlike on a mount, every ID that the program gives or gets is the server's.
import { readFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import type { Credential } from '../../base/credential.ts';
import { SAME_IDS } from '../../base/id-map.ts';
import type { ConnectOptions } from '../../library/api.ts';
import type { User } from '../../library/connection.ts';
import { userOf } from '../../library/view.ts';
import { type Identity, identityOf } from '../mount/identity.ts';
import type { MountOptions } from '../options/mount-options.ts';

export interface Identities {
  readonly identity: Identity;
  readonly user: User;
  /** Under Kerberos a user's number only picks the ticket, and so is this machine's. */
  readonly ticketHolder: User;
}

export function identities(options: MountOptions, settings: ConnectOptions): Identities {
  const mounts = identityOf(options);
  const usual = mounts.ids.sentAs(mounts.owner);
  const umask = processUmask();
  // As with uid= alone, the group stays that of the process.
  const user = userOf({ ...settings, gid: settings.gid ?? usual.gid }, usual, umask);
  // The export is entered as the user too.
  const sentAs = (caller: Credential): Credential => (caller.machine ? user.caller.credential() : caller);
  return {
    identity: { ...mounts, ids: { ...SAME_IDS, sentAs } },
    user,
    ticketHolder: userOf(settings, mounts.owner, umask),
  };
}

/** `process.umask()` sets it for a moment, which another thread could notice. */
export function processUmask(): number {
  const status = attempt(() => readFileSync('/proc/self/status', 'latin1'));
  return Number.parseInt(/^Umask:\s*(\d+)/m.exec(status ?? '')?.[1] ?? '022', 8);
}
