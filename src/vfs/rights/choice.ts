// Decides, once for a mount, whether the kernel checks permissions before the server does.
// It can only if the owners that it is shown are the users whom the server takes its callers for.
import { userCredential } from '../../base/credential.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import { bitsOfRights } from '../attributes/access.ts';
import { ASK_ACCESS } from '../server/common-requests.ts';
import type { ExportInfo } from '../server/export.ts';
import { NOBODY, type Owners } from '../server/owners.ts';
import type { FileSystemSettings, PermissionsChoice } from '../settings.ts';

function server(reason: string): PermissionsChoice {
  return { checker: 'server', reason };
}

export async function choosePermissions(
  client: CompoundSender,
  settings: FileSystemSettings,
  found: ExportInfo,
  owners: Owners,
): Promise<PermissionsChoice> {
  if (settings.permissions) return { checker: settings.permissions, reason: 'set by -o permissions' };
  if (settings.ids?.misleads) return server(settings.ids.misleads);
  if (!settings.shared) return server('only one user can enter the mount');
  if (settings.kerberos) return server('Kerberos tickets say who a user is');
  if (settings.anonymous) return server('sec=none makes all users one');

  const { owner, mode } = found.rootAttributes;
  if (owner === undefined || mode === undefined) return server('the server shows no owners or modes');
  const uid = owners.idOf('user', owner);
  if (uid === NOBODY) return server(`the export's owner shows as ${NOBODY}`);
  const isRoots = (settings.ids?.toServer('user', uid) ?? uid) === 0;
  // Exports that squash all users nearly always belong to the account that they are squashed to.
  if (!isRoots && (await admitsNobodyAsOwner(client, found, mode)))
    return server("the server takes all users for the export's owner");
  return { checker: 'kernel', reason: 'several users share the mount' };
}

async function admitsNobodyAsOwner(
  client: CompoundSender,
  found: ExportInfo,
  mode: number,
): Promise<boolean> {
  const ownerOnly = (mode >> 6) & ~mode & 7;
  if (ownerOnly === 0) return false;
  try {
    const nobody = userCredential(NOBODY, NOBODY);
    const [, { access }] = await client.send(nobody, [PUTFH(found.rootHandle), ASK_ACCESS]);
    return (bitsOfRights(access, true) & ownerOnly) !== 0;
  } catch (error) {
    if (error instanceof NfsError) return false;
    throw error;
  }
}
