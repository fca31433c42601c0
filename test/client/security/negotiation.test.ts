import { expect, test } from 'vitest';
import { bytesOf, utf8 } from '../../../src/base/byte-string.ts';
import { userCredential } from '../../../src/base/credential.ts';
import type { Send } from '../../../src/client/compound-sender.ts';
import { Negotiation } from '../../../src/client/security/negotiation.ts';
import { ACCESS, GETFH, LOOKUP, PUTFH, REMOVE } from '../../../src/protocol/operations/names.ts';
import { NfsError, Status } from '../../../src/protocol/status.ts';
import { type Flavor, GSS_SERVICES } from '../../../src/rpc/auth/flavor.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';

const who = userCredential(1, 1);
const oid = bytesOf(Buffer.from('2a864886f712010202', 'hex'));
const root = PUTFH(utf8('root'));
const enter = [root, LOOKUP(utf8('sub')), GETFH()];
const inside = [PUTFH(utf8('sub')), ACCESS(1)];

/** A server whose root takes any flavour and whose export `sub` takes `flavors`. */
function setUp(allowed: Flavor[], flavors: Flavor[], { secinfo = true, ticket = true } = {}) {
  const sent: string[] = [];
  const offers = flavors.map((name) =>
    name === 'sys' ? { flavor: 1 } : { flavor: 6, gss: { oid, qop: 0, service: GSS_SERVICES[name] } },
  );
  const server = async (credential, requests, options) => {
    const flavor = credential.flavor ?? allowed[0];
    const list = typeof requests === 'function' ? requests() : requests;
    if (!ticket && flavor !== 'sys') throw new TicketError('no ticket', 'run kinit');
    sent.push(`${flavor} ${list.at(-1).operation.opName}`);
    const results: unknown[] = [];
    for (const { operation, args } of list) {
      const asks = list.at(-1).operation.opName.startsWith('SECINFO');
      if (asks && !secinfo) throw new NfsError(Status.NOTSUPP);
      if (!asks && args === 'sub' && !flavors.includes(flavor)) {
        options?.partial?.(results);
        throw new NfsError(Status.WRONGSEC);
      }
      results.push(operation === GETFH ? 'sub' : offers);
    }
    return results;
  };
  const negotiation = new Negotiation(allowed, allowed[0], allowed[0]);
  return { sent, negotiation, send: negotiation.around(server as Send) };
}

test("an export below the root gets the server's first choice, for its own handles only", async () => {
  const { send, sent, negotiation } = setUp(['sys', 'krb5', 'krb5p'], ['krb5i', 'krb5p', 'krb5']);
  expect(negotiation.kerberos).toBe(false);
  await send(who, enter);
  await send(who, inside);
  await send(who, [root, ACCESS(1)]);
  expect(sent).toEqual(['sys GETFH', 'sys SECINFO', 'krb5p GETFH', 'krb5p ACCESS', 'sys ACCESS']);
  expect(negotiation.kerberos).toBe(true);
});

test('a handle that meets WRONGSEC is negotiated once', async () => {
  const { send, sent } = setUp(['sys', 'krb5'], ['krb5']);
  await send(who, inside);
  await send(who, inside);
  expect(sent).toEqual(['sys ACCESS', 'sys SECINFO_NO_NAME', 'krb5 ACCESS', 'krb5 ACCESS']);
});

test('a flavour that is not in sec= is never used, and the error names it', async () => {
  const { send, sent } = setUp(['krb5p', 'krb5i'], ['sys']);
  await expect(send(who, enter)).rejects.toThrow('the export allows only sec=sys; mount with sec=sys');
  expect(sent).toEqual(['krb5p GETFH', 'krb5p SECINFO']);
});

test('without SECINFO the allowed flavours are tried in turn', async () => {
  const { send, sent } = setUp(['sys', 'krb5i', 'krb5'], ['krb5'], { secinfo: false });
  await send(who, enter);
  expect(sent.filter((line) => line.endsWith('GETFH'))).toEqual(['sys GETFH', 'krb5i GETFH', 'krb5 GETFH']);
});

test('a user without a ticket for the only flavour hears that', async () => {
  const { send } = setUp(['sys', 'krb5'], ['krb5'], { ticket: false });
  await expect(send(who, enter)).rejects.toThrow('no ticket; run kinit');
});

test('a COMPOUND that has changed something is not sent again', async () => {
  const { send, sent } = setUp(['sys', 'krb5'], ['krb5']);
  await expect(send(who, [root, REMOVE(utf8('f')), ...inside])).rejects.toMatchObject({ code: 'EACCES' });
  expect(sent).toHaveLength(1);
});
