import { expect, test } from 'vitest';
import { bytesOf, utf8 } from '../../../src/base/byte-string.ts';
import { userCredential } from '../../../src/base/credential.ts';
import { Negotiation } from '../../../src/client/security/negotiation.ts';
import { encodeFailure, encodeReply, encodeSuccess, readCallHeader } from '../../../src/protocol/compound.ts';
import {
  ACCESS,
  GETFH,
  LOOKUP,
  PUTFH,
  REMOVE,
  SECINFO,
  SECINFO_NO_NAME,
} from '../../../src/protocol/operations/names.ts';
import { SEQUENCE } from '../../../src/protocol/operations/session.ts';
import { Status } from '../../../src/protocol/status.ts';
import { type Flavor, GSS_SERVICES } from '../../../src/rpc/auth/flavor.ts';
import type { RpcCall } from '../../../src/rpc/channel.ts';
import { TicketError } from '../../../src/rpc/gss/mechanism.ts';
import { XdrReader } from '../../../src/xdr/reader.ts';
import type { Encoded } from '../../../src/xdr/writer.ts';
import { intercepted } from '../rig.ts';

const who = userCredential(1, 1);
const oid = bytesOf(Buffer.from('2a864886f712010202', 'hex'));
const root = PUTFH(utf8('root'));
const enter = [root, LOOKUP(utf8('sub')), GETFH()];
const inside = [PUTFH(utf8('sub')), ACCESS(1)];

const KNOWN = [SEQUENCE, PUTFH, LOOKUP, GETFH, ACCESS, REMOVE, SECINFO, SECINFO_NO_NAME];
const readerOf = ({ parts }: Encoded) => new XdrReader(Buffer.concat(parts));

function decode(call: Encoded) {
  const reader = readerOf(call);
  return Array.from({ length: readCallHeader('fore', reader).count }, () => {
    const code = reader.u32();
    const operation = KNOWN.find((known) => known.code === code);
    return { operation, args: operation.args.read(reader) };
  });
}

/** A server whose root takes any flavour and whose export `sub` takes `flavors`. */
function setUp(allowed: Flavor[], flavors: Flavor[], { secinfo = true, ticket = true } = {}) {
  const sent: string[] = [];
  const offers = flavors.map((name) =>
    name === 'sys' ? { flavor: 1 } : { flavor: 6, gss: { oid, qop: 0, service: GSS_SERVICES[name] } },
  );
  const server = async ({ credential, args }: RpcCall) => {
    const flavor = credential.flavor ?? allowed[0];
    if (!ticket && flavor !== 'sys') throw new TicketError('no ticket', 'run kinit');
    const list = decode(args);
    const { opName } = list.at(-1).operation;
    sent.push(`${flavor} ${opName}`);
    const asks = opName.startsWith('SECINFO');
    const results: Encoded[] = [];
    let status: number = Status.OK;
    for (const { operation, args } of list) {
      if (asks && !secinfo && operation !== SEQUENCE) status = Status.NOTSUPP;
      if (!asks && args === 'sub' && !flavors.includes(flavor)) status = Status.WRONGSEC;
      const result = {
        SEQUENCE: { ...args, targetHighestSlotid: 0, statusFlags: 0 },
        GETFH: 'sub',
        ACCESS: { supported: 1, access: 1 },
        REMOVE: { atomic: true, before: 0n, after: 1n },
      }[operation.opName];
      results.push(status ? encodeFailure(operation, status) : encodeSuccess(operation, result ?? offers));
      if (status) break;
    }
    return readerOf(encodeReply(status, '', results));
  };
  const negotiation = new Negotiation(allowed, allowed[0], allowed[0]);
  const ready = intercepted(server);
  const send = async (credential, requests) => {
    const { client } = await ready;
    client.secure({ negotiation });
    return client.send(credential, requests);
  };
  return { sent, negotiation, send };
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
