// The flags that give nfs41-serve data servers.
import { isIP } from 'node:net';
import type { TcpListenOptions } from '../../rpc/stream/tcp.ts';
import type { DataServer } from '../../server/pnfs/data-server.ts';
import type { Endpoint, StripingOptions } from '../../server/pnfs/striping.ts';
import { UsageError } from '../usage-error.ts';
import { parseInteger, parseSize } from '../values.ts';

/** Without an address, it is that of --listen. */
interface GivenEndpoint {
  readonly address: string | undefined;
  readonly port: number;
}

/** Where a data server listens, and what clients are told if a proxy stands in between. */
type Listener = readonly [listens: GivenEndpoint, announced?: GivenEndpoint];

export interface DataServerFlags {
  readonly dataServer?: readonly (readonly Listener[])[];
  readonly stripeUnit?: number;
  readonly sparse?: boolean;
  readonly commitThroughMds?: boolean;
  readonly returnOnClose?: boolean;
}

const MOST_DATA_SERVERS = 64;
const MOST_ADDRESSES = 16;

export function parseEndpoint(what: string, text: string, leastPort = 1): GivenEndpoint {
  const [, bracketed, plain, port = ''] = /^(?:\[(.*)\]:|([^:]*):)?([^:]*)$/.exec(text) ?? [];
  const address = bracketed ?? plain;
  if (port === '' || (address !== undefined && isIP(address) === 0))
    throw new UsageError(`${what} is not valid`, 'give PORT or ADDRESS:PORT, with a numeric address');
  return { address, port: parseInteger(what, port, leastPort, 65535) };
}

export function addDataServer(text: string, earlier: DataServerFlags['dataServer'] = []): typeof earlier {
  const what = `--data-server ${text}`;
  const listeners = text.split(',').map((one): Listener => {
    const [listens = '', ...announced] = one.split('=');
    const own = parseEndpoint(what, listens, 0);
    return announced.length > 0 ? [own, parseEndpoint(what, announced.join('='))] : [own];
  });
  if (earlier.length >= MOST_DATA_SERVERS || listeners.length > MOST_ADDRESSES) {
    const remedy = `give at most ${MOST_DATA_SERVERS} data servers, with ${MOST_ADDRESSES} addresses each`;
    throw new UsageError(`${what} is too many`, remedy);
  }
  return [...earlier, listeners];
}

export function parseStripeUnit(text: string): number {
  const bytes = parseSize(`--stripe-unit ${text}`, text, 64, 1 << 30);
  if (bytes % 64 === 0) return bytes;
  throw new UsageError(`--stripe-unit ${text} is not valid`, 'give a multiple of 64, such as 64K');
}

export function stripingOf(flags: DataServerFlags): StripingOptions | undefined {
  const { dataServer, stripeUnit, sparse, commitThroughMds, returnOnClose } = flags;
  const striping = { stripeUnit, sparse, commitThroughMds, returnOnClose };
  if (dataServer) return { dataServers: dataServer.length, ...striping };
  if (Object.values(striping).every((flag) => flag === undefined)) return undefined;
  throw new UsageError('layouts need a data server', 'add --data-server PORT');
}

/** A device holds numeric addresses that a client can connect to. */
export function announceable({ address, port }: GivenEndpoint, fallback: string): Endpoint {
  const chosen = address ?? fallback;
  if (isIP(chosen) !== 0 && !/^[0.:]+$/.test(chosen)) return { address: chosen, port };
  throw new UsageError(`a layout cannot name ${chosen}`, 'give --data-server a numeric ADDRESS:PORT');
}

export async function listenAsDataServers(
  servers: readonly DataServer[],
  { dataServer = [] }: DataServerFlags,
  { address, tls }: Pick<TcpListenOptions, 'address' | 'tls'>,
): Promise<void> {
  for (const [index, server] of servers.entries()) {
    const endpoints: Endpoint[] = [];
    for (const [listens, announced] of dataServer[index] ?? []) {
      const own = listens.address ?? address;
      const port = await server.listen({ address: own, port: listens.port, tls });
      endpoints.push(announceable(announced ?? { address: own, port }, own));
    }
    server.endpoints = endpoints;
  }
}
