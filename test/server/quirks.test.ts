// Each quirk on the wire. Were one to stop biting, the client's tests under it would prove nothing.
import { existsSync, mkdirSync, readdirSync } from 'node:fs';
import { expect, it } from 'vitest';
import { type AttributeName, attributeMask, attributeNames } from '../../src/protocol/attributes.ts';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import { SET_WORKFLOW_TAG } from '../../src/protocol/operations/drafts.ts';
import {
  ACCESS,
  Access,
  CREATE,
  GETATTR,
  LINK,
  PUTFH,
  PUTROOTFH,
  READDIR,
  RENAME,
  SAVEFH,
  SECINFO_NO_NAME,
  SETATTR,
} from '../../src/protocol/operations/names.ts';
import { BIND_CONN_TO_SESSION, ExchangeFlag, SessionFlag } from '../../src/protocol/operations/session.ts';
import { CLOSE, LOCKU, LockType, ShareAccess, Want } from '../../src/protocol/operations/state.ts';
import { ANONYMOUS_STATEID, type Stateid, ZERO_VERIFIER } from '../../src/protocol/types.ts';
import { QUIRKS, type QuirkName } from '../../src/server/quirks/catalogue.ts';
import { alice, at, b, outcome, type Peer, settle, setUp } from './fixture.ts';

type Rig = Awaited<ReturnType<typeof setUp>>;

const get = (peer: Peer, path: string, ...names: AttributeName[]) =>
  peer.call(at(path), GETATTR(attributeMask(...names)));
const set = (peer: Peer, attributes: object) =>
  outcome(peer.call(at('f'), SETATTR({ stateid: ANONYMOUS_STATEID, attributes })));
const make = (peer: Peer, type: object) =>
  outcome(peer.call(at(''), CREATE({ type: type as never, name: b('new'), attributes: {} })));
const rename = (peer: Peer, oldName: string, newName: string) =>
  outcome(peer.call([PUTROOTFH(), SAVEFH()], RENAME({ oldName: b(oldName), newName: b(newName) })));
const bind = ({ sessionId }: Peer, direction: number) =>
  BIND_CONN_TO_SESSION({ sessionId, direction, useRdma: false });
const writeUnder = (stateid: Stateid) => WRITE({ stateid, offset: 0n, stable: 0, data: [Buffer.from('x')] });
const exclusive = (verifier = '\x01\x02\x03\x04\xf0\0\0\0') => ({
  how: { kind: 'exclusive41', verifier, attributes: {} },
});
const delegated = { access: ShareAccess.READ, want: Want.READ_DELEG };

async function granted({ newPeer }: Rig, sessionFlags: number = SessionFlag.CONN_BACK_CHAN) {
  return newPeer({ sessionFlags }).connect();
}

/** What to observe, what the plain server gives, and what it gives with the quirk. */
const CASES: Record<QuirkName, [(rig: Rig) => Promise<unknown>, unknown, unknown]> = {
  'no-4.2': [({ connect }) => outcome(connect({ minorVersion: 2 })), 'OK', 'MINOR_VERS_MISMATCH'],
  'no-drafts': [
    async ({ peer, connect }) => [
      await outcome(peer.call([], SET_WORKFLOW_TAG(1n))),
      await outcome(connect({ exchangeFlags: ExchangeFlag.SUPP_FENCE_OPS })),
    ],
    ['OK', 'OK'],
    ['OP_ILLEGAL', 'INVAL'],
  ],
  'hangs-up-on-drafts': [
    ({ peer }) => outcome(peer.call([], SET_WORKFLOW_TAG(1n))).catch(() => 'cut'),
    'OK',
    'cut',
  ],
  'one-slot': [async (rig) => (await granted(rig)).fore.maxRequests, 8, 1],
  'few-operations': [async (rig) => (await granted(rig)).fore.maxOperations, 16, 5],
  'small-messages': [async (rig) => (await granted(rig)).fore.maxResponseSize, 1040 * 1024, 2048],
  'no-persist': [async (rig) => (await granted(rig, SessionFlag.PERSIST)).flags, SessionFlag.PERSIST, 0],
  'no-callbacks': [async (rig) => (await granted(rig)).flags, SessionFlag.CONN_BACK_CHAN, 0],
  'no-bind-conn': [({ peer }) => outcome(peer.send([bind(peer, 3)])), 'OK', 'NOTSUPP'],
  'no-path-down': [({ peer }) => peer.send([bind(peer, 1)]).then(() => peer.renew()), 0x201, 0],
  'no-reclaim-complete': [
    async ({ peer }) => [await outcome(peer.finishReclaim()), await outcome(peer.open('f'))],
    ['COMPLETE_ALREADY', 'OK'],
    ['NOTSUPP', 'OK'],
  ],
  'no-secinfo-no-name': [({ peer }) => outcome(peer.call(at(''), SECINFO_NO_NAME(0))), 'OK', 'NOTSUPP'],
  'moving-address': [
    async ({ peer, faults, server }) => {
      await peer.open('f');
      faults.cutConnections();
      await settle();
      await peer.dial();
      return [
        await outcome(peer.renew()),
        (await peer.exchangeId()).serverOwner.minorId,
        server.state().opens,
      ];
    },
    ['OK', 0n, 1],
    ['BADSESSION', 1n, 1],
  ],
  'few-open-owners': [
    async ({ peer }) => {
      for (let owner = 0; owner < 128; owner++) await peer.open('f', { owner: `${owner}` });
      return [
        await outcome(peer.open('d', { owner: '0' })),
        await outcome(peer.open('f', { owner: 'more' })),
      ];
    },
    ['ISDIR', 'OK'],
    ['ISDIR', 'RESOURCE'],
  ],
  'no-share-deny': [({ peer }) => outcome(peer.open('f', { deny: 1 })), 'OK', 'NOTSUPP'],
  'no-claim-fh': [({ peer }) => outcome(peer.call(at('f'), peer.openRequest({ kind: 'fh' }))), 'OK', 'INVAL'],
  'no-exclusive-create': [
    async ({ peer, connect }) => [
      await outcome((await connect({ sessionFlags: SessionFlag.PERSIST })).open('x', exclusive())),
      await outcome(peer.open('y', exclusive())),
    ],
    ['OK', 'OK'],
    ['NOTSUPP', 'OK'],
  ],
  'no-delegation-claims': [
    async ({ peer }) => {
      const { on, delegation } = await peer.open('f', delegated);
      return outcome(peer.call(on, peer.openRequest({ ...delegation, kind: 'delegCurFh' }, { access: 1 })));
    },
    'OK',
    'INVAL',
  ],
  'read-delegations-only': [
    async ({ peer }) => (await peer.open('f', { want: Want.WRITE_DELEG })).delegation.kind,
    'write',
    'noneExt',
  ],
  'drops-delegations': [
    async ({ peer, connect }) => {
      await peer.open('f', delegated);
      await peer.send([bind(peer, 1)]);
      const other = await connect();
      return [await outcome(other.open('f')), await outcome(other.open('f'))];
    },
    ['DELAY', 'DELAY'],
    ['DELAY', 'OK'],
  ],
  'bound-stateids': [
    async ({ peer }) => {
      const { on, stateid } = await peer.open('f');
      return [
        (await peer.exchangeId()).flags & ExchangeFlag.BIND_PRINC_STATEID,
        await outcome(peer.call(on, READ({ stateid, offset: 0n, count: 1 }), { user: alice })),
        await outcome(peer.call(on, CLOSE({ seqid: 0, stateid }), { user: alice })),
      ];
    },
    [0, 'OK', 'OK'],
    [ExchangeFlag.BIND_PRINC_STATEID, 'ACCESS', 'WRONG_CRED'],
  ],
  'mandatory-locks': [
    async ({ peer }) => {
      const file = await peer.open('f');
      const lock = await peer.lock(file);
      return [
        await outcome(peer.call(file.on, writeUnder(lock))),
        await outcome(peer.call(file.on, writeUnder(file.stateid))),
      ];
    },
    ['OK', 'OK'],
    ['OK', 'LOCKED'],
  ],
  'whole-locks': [
    async ({ peer }) => {
      const file = await peer.open('f');
      await peer.lock(file, 0n, 10n);
      const stateid = { ...(await peer.lock(file, 10n, 10n)), seqid: 0 };
      const unlock = (offset: bigint, length: bigint) =>
        outcome(peer.call(file.on, LOCKU({ lockType: LockType.WRITE, seqid: 0, stateid, offset, length })));
      const downgrade = await outcome(peer.lock(file, 0n, 10n, { lockType: LockType.READ }));
      return [downgrade, await unlock(2n, 2n), await unlock(10n, 10n)];
    },
    ['OK', 'OK', 'OK'],
    ['LOCK_NOTSUPP', 'LOCK_RANGE', 'OK'],
  ],
  'required-attributes': [
    async ({ peer }) => {
      const { supportedAttrs = [], mode } = await get(peer, 'f', 'supportedAttrs', 'mode');
      return [attributeNames(supportedAttrs).length === 14, mode, await set(peer, { mode: 0o600 })];
    },
    [false, 0o666, 'OK'],
    [true, undefined, 'ATTRNOTSUPP'],
  ],
  'no-file-counts': [async ({ peer }) => 'filesFree' in (await get(peer, '', 'filesFree')), true, false],
  'verifier-in-atime': [
    async ({ peer }) => {
      const { attrset } = await peer.open('x', exclusive());
      const retries = [
        await outcome(peer.open('x', exclusive())),
        await outcome(peer.open('x', exclusive('another!'))),
      ];
      // The client may refuse such a time, or carry its excess into the seconds.
      const plain = await get(peer, 'x', 'timeAccess').then(
        ({ timeAccess }) => timeAccess === 0x01020304n * 10n ** 9n,
        () => false,
      );
      return [attributeNames(attrset), retries, plain];
    },
    [['timeAccess', 'timeModify'], ['OK', 'EXIST'], true],
    [['timeAccess'], ['OK', 'EXIST'], false],
  ],
  'named-owners': [
    async ({ peer }) => [
      (await get(peer, 'f', 'owner')).owner?.endsWith('@localdomain'),
      (await set(peer, { ownerGroup: '0' })) === 'BADOWNER',
    ],
    [false, false],
    [true, true],
  ],
  'opaque-change': [
    async ({ peer }) => {
      const seen: bigint[] = [];
      for (let size = 0n; size < 30n; size++) {
        await set(peer, { size });
        seen.push((await get(peer, 'f', 'change')).change as bigint);
      }
      return [new Set(seen).size, seen.every((change, index) => change > (seen[index - 1] ?? 0n))];
    },
    [30, true],
    [30, false],
  ],
  'partial-access': [
    async ({ peer }) => (await peer.call(at('d'), ACCESS(Access.DELETE))).supported,
    Access.DELETE,
    0,
  ],
  'pseudo-root': [
    async ({ peer }) => {
      const [top, below] = [
        await get(peer, '', 'fsid', 'maxfilesize'),
        await get(peer, 'd', 'fsid', 'maxfilesize'),
      ];
      return [
        top.fsid?.major === below.fsid?.major,
        top.maxfilesize === 512n,
        below.maxfilesize,
        await make(peer, { kind: 'directory' }),
      ];
    },
    [true, false, 2n ** 63n - 1n, 'OK'],
    [false, true, 2n ** 63n - 1n, 'ROFS'],
  ],
  'case-insensitive': [
    async ({ peer, path }) => [
      await outcome(peer.open('F')),
      await rename(peer, 'f', 'F'),
      readdirSync(path('')).sort(),
    ],
    ['NOENT', 'OK', ['F', 'd']],
    ['OK', 'OK', ['F', 'd']],
  ],
  'utf8-names': [({ peer }) => rename(peer, 'f', 'caf\xe9'), 'OK', 'INVAL'],
  'no-links': [
    ({ peer }) => outcome(peer.call([...at('f'), SAVEFH(), PUTROOTFH()], LINK(b('g')))),
    'OK',
    'NOTSUPP',
  ],
  'no-symlinks': [({ peer }) => make(peer, { kind: 'symlink', target: 'f' }), 'OK', 'BADTYPE'],
  'no-devices': [
    ({ peer }) =>
      make(Object.assign(peer, { user: alice }), { kind: 'block', device: { major: 240, minor: 0 } }),
    'PERM',
    'BADTYPE',
  ],
  'no-fifos': [({ peer }) => make(peer, { kind: 'fifo' }), 'OK', 'BADTYPE'],
  'changing-cookie-verifier': [
    async ({ peer }) => {
      const from = (cookie: bigint, cookieVerifier = ZERO_VERIFIER) =>
        peer.call(at(''), READDIR({ cookie, cookieVerifier, dircount: 999, maxcount: 999, attributes: [] }));
      const { entries, cookieVerifier } = await from(0n);
      const resume = () => outcome(from(entries[0].cookie, cookieVerifier));
      return [await resume(), await rename(peer, 'f', 'g'), await resume()];
    },
    ['OK', 'OK', 'OK'],
    ['OK', 'OK', 'NOT_SAME'],
  ],
  'busy-directories': [
    async ({ peer, write, path }) => {
      write('d/f');
      await peer.call(at('d/f'), peer.openRequest({ kind: 'fh' }));
      return [await rename(peer, 'd', 'e'), existsSync(path('d'))];
    },
    ['OK', false],
    ['FILE_OPEN', true],
  ],
  'volatile-handles': [
    async ({ peer, server }) => {
      const handle = await peer.handle('');
      await server.restart();
      await peer.connect();
      return [
        await outcome(peer.call([], PUTFH(handle))),
        (await get(peer, '', 'fhExpireType')).fhExpireType,
      ];
    },
    ['OK', 0],
    ['FHEXPIRED', 2],
  ],
  'several-handles': [
    async ({ peer }) => {
      const handle = await peer.handle('f');
      await rename(peer, 'f', 'g');
      return [handle === (await peer.handle('g')), await outcome(peer.call([], PUTFH(handle)))];
    },
    [true, 'OK'],
    [false, 'OK'],
  ],
};

it("a write delegation gets past its own client's mandatory lock, as a recall needs", async () => {
  const { peer, write } = await setUp({ quirks: ['mandatory-locks'] });
  write('f');
  const file = await peer.open('f', { want: Want.WRITE_DELEG });
  await peer.lock(file);
  expect(await outcome(peer.call(file.on, writeUnder(file.delegation.stateid)))).toBe('OK');
});

async function observed(name: QuirkName, quirks: QuirkName[]) {
  const rig = await setUp({ quirks, persist: true });
  rig.write('f', 'content');
  mkdirSync(rig.path('d'));
  return CASES[name][0](rig);
}

it.each(Object.entries(QUIRKS) as [QuirkName, string][])('with %s, the server %s', async (name) => {
  const [, plain, quirky] = CASES[name];
  expect(await observed(name, [])).toEqual(plain);
  expect(await observed(name, [name])).toEqual(quirky);
});
