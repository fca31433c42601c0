// Connects under the right security: settles the mount's flavour, and the one that runs its lease.
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { RemedyError } from '../base/errors.ts';
import type { IdMap } from '../base/id-map.ts';
import {
  LOOKUP,
  PUTROOTFH,
  SECINFO_NO_NAME,
  type Secinfo,
  SecinfoStyle,
} from '../protocol/operations/names.ts';
import { hasStatus, NfsError, Status } from '../protocol/status.ts';
import { authSys } from '../rpc/auth/auth-sys.ts';
import { byFlavor, type Flavor, isKerberos } from '../rpc/auth/flavor.ts';
import { RpcError } from '../rpc/channel.ts';
import { connector } from '../rpc/endpoint.ts';
import { Kerberos } from '../rpc/gss/kerberos.ts';
import { TicketError } from '../rpc/gss/mechanism.ts';
import { rpcsecGss } from '../rpc/gss/rpcsec-gss.ts';
import { AUTH_TOOWEAK } from '../rpc/message.ts';
import type { Dialer } from '../rpc/transport.ts';
import type { Assembly, AssemblyOptions } from './assembly.ts';
import { Client } from './client.ts';
import { Negotiation, noCommonFlavor } from './security/negotiation.ts';
import { flavorsOf } from './security/secinfo.ts';
import { TicketLapses } from './security/ticket-lapse.ts';

/** The strongest comes first. */
export const EVERY_FLAVOR: readonly Flavor[] = ['krb5p', 'krb5i', 'krb5', 'sys', 'none'];

/** That which runs the lease, and that of the mount's root. */
export interface Flavors {
  readonly lease: Flavor;
  readonly root: Flavor;
}

/** Where a client keeps what another process needs to go on in its place. */
export interface ClientJournal {
  /** Present if an earlier process has left a client ID. */
  readonly earlier: Flavors | undefined;
  resume(parts: Assembly): void;
  follow(parts: Assembly, flavors: Flavors): void;
  /** The client has ended. */
  forget(): void;
}

export interface ConnectOptions extends Omit<AssemblyOptions, 'paths' | 'protectState'> {
  readonly paths: readonly { readonly name: string; readonly dialer: Dialer }[];
  /** The list in `sec=`. No other flavour is ever used. */
  readonly flavors: readonly Flavor[] | undefined;
  /** The server's name, as in its principal. */
  readonly host: string;
  readonly hostname: string;
  readonly machine: Credential;
  readonly ids?: IdMap;
  readonly journal?: ClientJournal | undefined;
  readonly exportPath: readonly ByteString[];
}

export interface SecureClient {
  readonly client: Client;
  readonly security: Pick<Negotiation, 'flavor' | 'kerberos' | 'flavorOf'>;
  /** Ends Kerberos's helper processes now, and not when they have been idle for a while. */
  endHelpers(): void;
}

function kerberosFor(options: ConnectOptions): Kerberos {
  return new Kerberos({ ...options, ownerUid: options.machine.uid });
}

/** For a client whose lease runs under `flavor`. */
function optionsUnder(options: ConnectOptions, kerberos: Kerberos, flavor: Flavor): AssemblyOptions {
  const sys = authSys(options.hostname, options.ids);
  const security = byFlavor(flavor, sys, (chosen) => rpcsecGss(kerberos, chosen, options.clock));
  const paths = options.paths.map(({ name, dialer }) => ({
    name,
    connector: connector(dialer, security, options.random),
  }));
  return { ...options, paths, protectState: flavor === 'krb5i' || flavor === 'krb5p' };
}

function secure(client: Client, options: ConnectOptions, kerberos: Kerberos, flavors: Flavors): SecureClient {
  const { clock, log, machine, journal } = options;
  const negotiation = new Negotiation(options.flavors ?? EVERY_FLAVOR, flavors.lease, flavors.root);
  const lapses = new TicketLapses({
    expiryOf: (credential) => kerberos.expiryOf(credential),
    machine,
    machineMay: client.machineMay.bind(client),
    clock,
    log,
  });
  // I/O that lacks a ticket does its waiting at the metadata server.
  client.secure(options.dataServer ? { negotiation } : { negotiation, lapses });
  if (journal) client.expose((parts) => journal.follow(parts, flavors));
  return { client, security: negotiation, endHelpers: (): void => kerberos.endHelpers() };
}

/** `undefined` unless the journal has a client to go on with. */
export function resumeSecurely(options: ConnectOptions): SecureClient | undefined {
  const { journal } = options;
  if (!journal?.earlier) return undefined;
  const flavors = journal.earlier;
  const kerberos = kerberosFor(options);
  const client = Client.resume(optionsUnder(options, kerberos, flavors.lease), (parts) =>
    journal.resume(parts),
  );
  return secure(client, options, kerberos, flavors);
}

export async function connectSecurely(options: ConnectOptions): Promise<SecureClient> {
  const allowed = options.flavors ?? EVERY_FLAVOR;
  const kerberos = kerberosFor(options);
  // Servers grant SP4_MACH_CRED only under integrity, which the lease gets wherever `sec=` allows.
  const strong = (['krb5i', 'krb5p', 'krb5'] as const).find((flavor) => allowed.includes(flavor));
  const weak = (['sys', 'none'] as const).find((flavor) => allowed.includes(flavor));
  const connectUnder = (flavor: Flavor): Promise<Client> =>
    Client.connect(optionsUnder(options, kerberos, flavor));

  let client: Client | undefined;
  try {
    let lease: Flavor = weak ?? (strong as Flavor);
    client = await connectUnder(lease).catch(async (error: unknown) => {
      if (!strong || lease === strong || !isTooWeak(error)) throw error;
      lease = strong;
      return connectUnder(strong).catch((next: unknown) => {
        throw next instanceof TicketError ? error : next;
      });
    });
    const flavor =
      allowed.length === 1 ? lease : await rootFlavor(client, allowed, lease, options.exportPath);
    if (strong && isKerberos(flavor) && lease !== strong) {
      await client.close();
      client = undefined;
      lease = strong;
      client = await connectUnder(lease);
    }
    return secure(client, options, kerberos, { lease, root: flavor });
  } catch (error) {
    await client?.close().catch(() => {});
    throw error;
  } finally {
    kerberos.endHelpers();
  }
}

function isTooWeak(error: unknown): boolean {
  if (error instanceof RpcError) return error.refusal === 'AUTH_ERROR' && error.details[0] === AUTH_TOOWEAK;
  return hasStatus(error, Status.WRONGSEC) || (error instanceof RemedyError && error.code === 'EACCES');
}

/** As with the kernel client: the first in the server's list for the export that this machine can use. */
async function rootFlavor(
  client: Client,
  allowed: readonly Flavor[],
  lease: Flavor,
  exportPath: readonly ByteString[],
): Promise<Flavor> {
  const negotiation = new Negotiation(allowed, lease, lease);
  const walk = [PUTROOTFH(), ...exportPath.map((name) => LOOKUP(name))];
  let offered: Flavor[];
  try {
    if (walk.length >= client.limits.operations) return lease;
    client.secure({ negotiation });
    const results = await client.send(client.machine, [...walk, SECINFO_NO_NAME(SecinfoStyle.CURRENT_FH)]);
    offered = flavorsOf(results.at(-1) as readonly Secinfo[]);
  } catch (error) {
    // The file system's own walk says better what is wrong with the path, and follows its links.
    if (error instanceof NfsError) return lease;
    throw error;
  } finally {
    client.secure(undefined);
  }
  let ticketError: TicketError | undefined;
  for (const flavor of offered.filter((each) => allowed.includes(each))) {
    try {
      if (isKerberos(flavor)) await client.send(negotiation.credentialFor(client.machine, flavor), walk);
      return flavor;
    } catch (error) {
      if (error instanceof TicketError) ticketError ??= error;
      else if (!(error instanceof NfsError)) throw error;
    }
  }
  if (ticketError) throw ticketError;
  if (offered.length === 0) return lease;
  throw noCommonFlavor(offered, allowed);
}
