import type { Credential } from '../../base/credential.ts';
import type { CompoundSender, Outcome } from '../../client/compound-sender.ts';
import type { Request } from '../../protocol/operation.ts';
import { LOOKUP } from '../../protocol/operations/names.ts';

/**
 * Sends a PUTFH, questions about that directory, a LOOKUP and questions about the file. In a session with
 * too few operations for all that, the LOOKUP starts a second COMPOUND.
 */
export async function sendLookup<const T extends readonly Request[]>(
  client: CompoundSender,
  credential: Credential,
  requests: T,
): Promise<Outcome<T>> {
  if (requests.findLastIndex(({ optional }) => !optional) < client.limits.operations)
    return client.trySend(credential, requests);
  const cut = requests.findIndex(({ operation }) => operation === LOOKUP);
  const first = await client.trySend(credential, requests.slice(0, cut));
  if (!first.ok) return first as Outcome<T>;
  const second = await client.trySend(credential, [requests[0] as Request, ...requests.slice(cut)]);
  return { ...second, results: [...first.results, ...second.results.slice(1)] } as Outcome<T>;
}
