// Where a referral leads (RFC 8881 section 11.16), and the search for a location that works.
import { isIP, isIPv4 } from 'node:net';
import { type ByteString, printable } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, type ErrnoName, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import type { Send } from '../../client/compound-sender.ts';
import type { Network } from '../../client/servers/other-servers.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { GETATTR, GETFH } from '../../protocol/operations/names.ts';
import { hostAndPort } from '../../rpc/network-errors.ts';

export interface ServerPlace {
  readonly host: string;
  readonly port: number;
  readonly transport: 'tcp' | 'rdma';
}

export interface Location extends ServerPlace {
  readonly path: readonly ByteString[];
}

type FsLocations = NonNullable<Attributes['fsLocations']>['locations'];
type Ports = Pick<Network, 'transports' | 'port'>;

const STANDARD_PORTS = { tcp: 2049, rdma: 20049 } as const;
/** Referrals that lead straight to a referral. */
const MOST_HOPS = 8;
/** For one referral, with all that it leads to. */
const MOST_ATTEMPTS = 32;
const CAUSES_SHOWN = 4;
const LONGEST_TEXT = 256;
const ASK_LOCATIONS = GETATTR(attributeMask('fsid', 'fsLocations'));

/** A path has run into a referral. */
export class Referred extends RemedyError {
  readonly locations: FsLocations;
  /** What was left of the path. */
  readonly rest: readonly ByteString[];

  constructor(locations: FsLocations, rest: readonly ByteString[]) {
    super('EIO', 'the path leads to another server', 'mount that server instead');
    this.locations = locations;
    this.rest = rest;
  }
}

/** Of the directory that `reach` leads to; `undefined` if that is no referral. */
export async function locationsOf(
  send: Send,
  credential: Credential,
  reach: readonly Request[],
): Promise<FsLocations | undefined> {
  const requests = [...reach, ASK_LOCATIONS, optional(GETFH())];
  const results = await send(credential, requests, { resultsLimit: 64 * 1024 });
  const [attributes, handle] = results.slice(reach.length) as [Attributes, unknown];
  return handle === undefined ? (attributes.fsLocations?.locations ?? []) : undefined;
}

export function placeText({ host, port }: ServerPlace): string {
  return hostAndPort(host, port);
}

export function locationText(location: Location): string {
  return `${placeText(location)}:/${location.path.map(printable).join('/').slice(0, LONGEST_TEXT)}`;
}

/** A name, an address, or an address with a port as in RFC 5665. An empty one is the server that was asked. */
export function placesOf(server: string, asked: ServerPlace, { transports, port }: Ports): ServerPlace[] {
  if (server === '') return [asked];
  const [, address = '', high, low] = /^(.*)\.(\d{1,3})\.(\d{1,3})$/.exec(server) ?? [];
  if (!isIP(server) && isIP(address)) {
    const own = Number(high) * 256 + Number(low);
    return Number(low) < 256 && own > 0 && own < 65536
      ? [{ host: address, port: own, transport: 'tcp' }]
      : [];
  }
  const host = server.replace(/^\[(.*:.*)\]$/, '$1');
  const isName = /^[\w.-]{1,253}$/.test(host) && (isIPv4(host) || /[a-z]/i.test(host));
  if (!isName && !isIP(host)) return [];
  const standard = transports.map((transport) => ({ host, port: STANDARD_PORTS[transport], transport }));
  // The nodes of a cluster that is not on the usual port are mostly all on the same one.
  return standard[0]?.port === port
    ? standard
    : [...standard, { host, port, transport: transports[0] ?? 'tcp' }];
}

export function loopError(cause: string): RemedyError {
  return new RemedyError('ELOOP', cause, 'correct the referrals on the servers');
}

interface Failure {
  readonly where: string;
  readonly error: unknown;
}

/** A cause that all have in common says more than that none could be reached. */
function codeOf(failures: readonly Failure[]): ErrnoName {
  const codes = new Set(failures.map(({ error }) => (error instanceof ErrnoError ? error.code : 'EIO')));
  if (codes.has('ELOOP')) return 'ELOOP';
  if (codes.has('EACCES') || codes.has('EPERM')) return 'EACCES';
  return codes.size === 1 && codes.has('ENOENT') ? 'ENOENT' : 'EHOSTUNREACH';
}

function summary(subject: string, failures: readonly Failure[]): RemedyError {
  const code = codeOf(failures);
  // Each message ends in a remedy for whoever typed the address, which nobody did.
  const causes = failures
    .slice(0, CAUSES_SHOWN)
    .map(({ where, error }) => `${where} (${messageOf(error).split('; ')[0]})`);
  if (failures.length > CAUSES_SHOWN) causes.push(`${failures.length - CAUSES_SHOWN} more`);
  const tried = causes.length > 0 ? `tried ${causes.join(', ')}` : 'it names no location';
  const remedy = {
    ELOOP: 'correct the referrals on the servers',
    EACCES: "export the target to this machine, under the mount's sec= and xprtsec=",
  }[code as string];
  const transient = failures.some(({ error }) => error instanceof RemedyError && error.transient);
  const cause = `cannot follow the referral ${subject}: ${tried}`;
  return new RemedyError(code, cause, remedy ?? 'check those servers, and the referral', { transient });
}

/**
 * Runs `attempt` on each location in the server's order until one works. An attempt that rejects with
 * Referred is followed in its turn. If none works, the error names them all in one line.
 */
export async function follow<T>(
  subject: string,
  referred: Referred,
  asked: ServerPlace,
  ports: Ports,
  attempt: (location: Location) => Promise<T>,
): Promise<T> {
  const failures: Failure[] = [];
  let attempts = 0;

  async function visit(location: Location, trail: readonly string[]): Promise<[T] | undefined> {
    const where = locationText(location);
    const identity = JSON.stringify(location);
    try {
      if (trail.includes(identity)) throw loopError('the referrals form a loop');
      if (trail.length >= MOST_HOPS) throw loopError(`over ${MOST_HOPS} referrals in a row, as in a loop`);
      return [await attempt(location)];
    } catch (error) {
      if (error instanceof Referred) return search(error, location, [...trail, identity]);
      failures.push({ where, error });
      return undefined;
    }
  }

  async function search(from: Referred, at: ServerPlace, trail: readonly string[]): Promise<[T] | undefined> {
    for (const { servers, path } of from.locations) {
      for (const server of servers.length > 0 ? servers : ['' as ByteString]) {
        const places = placesOf(server, at, ports);
        const where = `"${printable(server).slice(0, LONGEST_TEXT)}"`;
        if (places.length === 0) failures.push({ where, error: new Error('not a host name or an address') });
        for (const { host, port, transport } of places) {
          if (++attempts > MOST_ATTEMPTS) return undefined;
          const found = await visit({ host, port, transport, path: [...path, ...from.rest] }, trail);
          if (found) return found;
        }
      }
    }
    return undefined;
  }

  const found = await search(referred, asked, []);
  if (found) return found[0];
  throw summary(subject, failures);
}
