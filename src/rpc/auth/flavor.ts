// The security flavours by their names in nfs(5), and how a call says which one it wants.
import type { Credential } from '../../base/credential.ts';
import type { Channel, RpcCall } from '../channel.ts';
import type { Exchange, Security } from '../security.ts';
import { authNone } from './auth-sys.ts';

export type KerberosFlavor = 'krb5' | 'krb5i' | 'krb5p';
export type Flavor = 'none' | 'sys' | KerberosFlavor;

/** rpc_gss_service_t (RFC 2203 section 5). */
export const GSS_SERVICES: Readonly<Record<KerberosFlavor, number>> = { krb5: 1, krb5i: 2, krb5p: 3 };

export function isKerberos(flavor: Flavor): flavor is KerberosFlavor {
  return flavor !== 'sys' && flavor !== 'none';
}

interface FlavoredCredential extends Credential {
  readonly flavor?: Flavor;
}

const variants = new WeakMap<Credential, Partial<Record<Flavor, FlavoredCredential>>>();

/** The same user under a given flavour. Its key differs, so calls of two flavours are never merged. */
export function withFlavor(credential: Credential, flavor: Flavor): Credential {
  let known = variants.get(credential);
  if (!known) {
    known = {};
    variants.set(credential, known);
  }
  known[flavor] ??= { ...credential, key: `${credential.key}/${flavor}`, flavor };
  return known[flavor];
}

/** Sends each call under its credential's flavour, or under `usual` if that has none. */
export function byFlavor(usual: Flavor, sys: Security, gss: (flavor: KerberosFlavor) => Security): Security {
  const securities: Partial<Record<Flavor, Security>> = { none: authNone, sys };
  return (exchange: Exchange): Channel['call'] => {
    const calls: Partial<Record<Flavor, Channel['call']>> = {};
    return (call: RpcCall) => {
      const credential: FlavoredCredential | undefined = call.credential;
      const flavor = credential ? (credential.flavor ?? usual) : 'none';
      securities[flavor] ??= gss(flavor as KerberosFlavor);
      calls[flavor] ??= securities[flavor](exchange);
      return calls[flavor](call);
    };
  };
}
