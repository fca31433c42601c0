import { type Credential, machineCredential, userCredential } from '../../base/credential.ts';
import { type Flavor, withFlavor } from '../../rpc/auth/flavor.ts';

export type CredentialRow = readonly [
  uid: number,
  gid: number,
  groups: readonly number[],
  machine: boolean,
  flavor: Flavor | undefined,
];

export function credentialRow(credential: Credential & { readonly flavor?: Flavor }): CredentialRow {
  return [credential.uid, credential.gid, credential.groups, credential.machine, credential.flavor];
}

export function credentialOf([uid, gid, groups, machine, flavor]: CredentialRow): Credential {
  const credential = (machine ? machineCredential : userCredential)(uid, gid, groups);
  return flavor ? withFlavor(credential, flavor) : credential;
}
