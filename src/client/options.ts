import type { ByteString } from '../base/byte-string.ts';
import type { Clock, RandomBytes } from '../base/clock.ts';
import type { Credential } from '../base/credential.ts';
import { RemedyError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import type { ResultOf } from '../protocol/operation.ts';
import type { EXCHANGE_ID } from '../protocol/operations/session.ts';
import type { MinorVersion } from '../protocol/types.ts';
import type { Connector } from '../rpc/channel.ts';

/** One connection to keep. `name` is what the log and `status` call it. */
export interface PathOption {
  readonly name: string;
  readonly connector: Connector;
}

/** What to ask of the fore channel. The server may grant less. Sizes are of whole RPC messages. */
export interface Tuning {
  readonly slots?: number | undefined;
  readonly maxRequest?: number | undefined;
  readonly maxResponse?: number | undefined;
}

/** client_owner4. */
export interface ClientOwner {
  readonly ownerId: ByteString;
  readonly verifier: ByteString;
}

/** What a client of a pNFS data server takes from the client of the metadata server (RFC 8881 section 13.1). */
export interface DataServerRole {
  readonly minorVersion: MinorVersion;
  readonly leaseSeconds: number;
  owner(): ClientOwner;
  /** Throws if that server must get no session from this client, since another of ours has the same ID there. */
  identified(server: ResultOf<typeof EXCHANGE_ID>): void;
}

export interface ClientOptions extends Tuning {
  /** The first is the server that was named. `nconnect` repeats an entry, and `trunk` adds others. */
  readonly paths: readonly PathOption[];
  readonly clock: Clock;
  readonly random: RandomBytes;
  readonly log: Log;
  /** Owns the client ID and the session. Default: root. */
  readonly machine?: Credential | undefined;
  /** Shown to the server's administrator as part of the client's name. */
  readonly hostname?: string | undefined;
  /** Default: the highest that the server has. */
  readonly minorVersion?: MinorVersion | undefined;
  /** Default `shared`. `dedicated` opens one more connection, like the first path. */
  readonly backchannel?: 'shared' | 'dedicated' | 'none' | undefined;
  /** Whether operations and flags outside the RFCs may be sent. Default true. */
  readonly extensions?: boolean | undefined;
  /** Asks that only `machine` may end the client ID and its sessions. It needs krb5i or krb5p. */
  readonly protectState?: boolean | undefined;
  /** A mount that changes nothing has no use for a persistent session, which costs the server a write for each call. */
  readonly readOnly?: boolean | undefined;
  readonly tag?: bigint | undefined;
  /** Default `hard`. */
  readonly persistence?: 'hard' | 'soft' | 'softerr' | undefined;
  /** `timeo`, in milliseconds. Default 60,000. */
  readonly timeout?: number | undefined;
  /** Default 2. A soft call is given up on after `timeout * (retrans + 1)`. */
  readonly retrans?: number | undefined;
  /** Calls `send` once the program's present turn is over. With it, the calls of one turn share COMPOUNDs. */
  readonly gather?: ((send: () => void) => void) | undefined;
  /** Whether to ask the server to be a pNFS metadata server. */
  readonly pnfs?: boolean | undefined;
  readonly dataServer?: DataServerRole | undefined;
  /** Ends `Client.connect` early. It has no effect afterwards. */
  readonly signal?: AbortSignal | undefined;
}

export type Settled<T> = { readonly [K in keyof T]-?: Exclude<T[K], undefined> };
export type Settings = Pick<ClientOptions, 'pnfs' | 'dataServer'> &
  Settled<
    Omit<ClientOptions, keyof Tuning | 'minorVersion' | 'tag' | 'gather' | 'signal' | 'pnfs' | 'dataServer'>
  >;

const MOST_SLOTS = 1024;
export const SMALLEST_MESSAGE = 8192;
export const LARGEST_MESSAGE = 16 * 1024 * 1024;

/** Room for 1 MiB of data and its headers. */
const USUAL_MESSAGE = 1024 * 1024 + 4096;
export const USUAL_TUNING: Settled<Tuning> = {
  slots: 64,
  maxRequest: USUAL_MESSAGE,
  // A little more than knfsd grants, whose own limit then tells the size of its pages.
  maxResponse: USUAL_MESSAGE + 512,
};

function within(what: string, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new RemedyError('EINVAL', `${what} cannot be ${value}`, `choose from ${least} to ${most}`);
}

/** Checks `change`, and fills its gaps from `base`. */
export function retuned(base: Settled<Tuning>, change: Tuning): Settled<Tuning> {
  const { slots = base.slots, maxRequest = base.maxRequest, maxResponse = base.maxResponse } = change;
  return {
    slots: within('the number of slots', slots, 1, MOST_SLOTS),
    maxRequest: within('the size of a request', maxRequest, SMALLEST_MESSAGE, LARGEST_MESSAGE),
    maxResponse: within('the size of a response', maxResponse, SMALLEST_MESSAGE, LARGEST_MESSAGE),
  };
}
