import { expect, test } from 'vitest';
import { SessionFlag } from '../../../src/protocol/operations/session.ts';
import { Status } from '../../../src/protocol/status.ts';
import { LEASE } from '../../model/world.ts';
import { ALWAYS, NEW_FILE, O_RDONLY, O_RDWR, on, quirks } from './setting.ts';

const bytes = (text) => Buffer.from(text);
const DRAFTS = [
  'SESSION_CTL',
  'SET_WORKFLOW_TAG',
  'SEQUENCE_QUERY',
  'READ_WITH_ADVICE',
  'WRITE_WITH_ADVICE',
  'IO_ADVICE',
  'INITIALIZE',
];
const ADVISED = { settings: { advice: 1 } };

/** Has every draft operation probed for anew, and moves data with advice. */
async function useDrafts({ a, b, server, status }) {
  await server.restart();
  await status();
  for (let round = 0; round < 5; round++) {
    await a.writeFile('f', bytes(`round ${round}`));
    expect(String(await b.readFile('f'))).toBe(`round ${round}`);
  }
}

test(
  'a cut costs no freshness where the server binds no connection and drops delegations',
  on({ like: 'dcache' }, async ({ a, b, server, faults, mounts }) => {
    await a.readFile('f');
    expect(server.state().delegations).toBe(1);
    faults.cutConnections();
    await b.writeFile('f', bytes('new'));
    expect(String(await a.readFile('f'))).toBe('new');
    expect(mounts[0].client.status().backchannel).toBe('shared');
  }),
);

test(
  'a delegation that was dropped while no connection was up is found out',
  on(quirks('drops-delegations', 'no-path-down'), async ({ a, b, faults, sleep }) => {
    await a.readFile('f');
    const binding = faults.holdCall('BIND_CONN_TO_SESSION', {
      when: (_, { index }) => index === 0,
      times: 1,
    });
    faults.cutConnections();
    await binding.triggered;
    await b.writeFile('f', bytes('new'));
    binding.release();
    await sleep(100);
    expect(String(await a.readFile('f'))).toBe('new');
  }),
);

test.each([1, 2])(
  'an address that moves to another node costs a session, and no lock (%i connections)',
  (connections) =>
    on(
      { ...quirks('moving-address'), delegations: false },
      async ({ a, server, faults, mounts: [{ client }], sleep }) => {
        const file = await a.open('f', O_RDWR);
        await a.lock(file, 'write');
        faults.cutConnections();
        await a.write(file, 0, bytes('new'));
        await a.fs.fsync(file.handle);
        await sleep(LEASE / 2);
        expect(client.stats().clientIds).toBe(1);
        expect(client.status().paths.map(({ state }) => state)).toEqual(Array(connections).fill('up'));
        expect(server.state().locks).toBe(1);
      },
      { connections },
    )(),
);

test(
  'a server without RECLAIM_COMPLETE or TEST_STATEID is mounted, and its revocations are found',
  on({ ...quirks('no-reclaim-complete'), delegations: false }, async ({ a, faults, logged }) => {
    faults.lack('TEST_STATEID');
    const file = await a.open('f', O_RDWR);
    faults.revoke('opens');
    await a.write(file, 0, bytes('new'));
    await a.close(file);
    expect(logged('')).toEqual([]);
  }),
);

test.each([
  [false, SessionFlag.PERSIST],
  [true, 0],
])('with readOnly %s, the persistence asked for is %i', (readOnly, flag) =>
  on(
    {},
    async ({ a, faults }) => {
      const asked = [];
      faults.intercept(
        'CREATE_SESSION',
        (args, run) => asked.push(args.flags & SessionFlag.PERSIST) && run(),
      );
      faults.dropSessions();
      await a.readFile('f');
      expect(asked).toEqual([flag]);
    },
    { settings: { readOnly } },
  )(),
);

test(
  'a server that hangs up on a draft operation gets no second one, even after a restart',
  on(
    quirks('hangs-up-on-drafts'),
    async (world) => {
      const calls = world.faults.record();
      await useDrafts(world);
      expect(calls.flat().filter((name) => DRAFTS.includes(name))).toEqual([]);
      expect(world.logged('did not answer a probe')).toHaveLength(1);
    },
    ADVISED,
  ),
);

test.each([
  'INVAL',
  'ISDIR',
  'DELAY',
  'SERVERFAULT',
  'BADSESSION',
  'BAD_STATEID',
  'WRONGSEC',
  'RETRY_UNCACHED_REP',
])('probes are harmless if the server answers %s', (status) =>
  on(
    {},
    async (world) => {
      for (const name of DRAFTS) world.faults.lack(name, Status[status]);
      await useDrafts(world);
      expect(world.logged('EIO')).toEqual([]);
    },
    ADVISED,
  )(),
);

test(
  'probes are harmless if the server never answers them',
  on(
    {},
    async (world) => {
      for (const name of DRAFTS) world.faults.dropReply(name, ALWAYS);
      await useDrafts(world);
      expect(world.logged('not responding')).toEqual([]);
    },
    ADVISED,
  ),
);

test(
  'a status that becomes EIO is logged once, with the operation and the path',
  on({}, async ({ a, faults, logged }) => {
    await a.mkdir('d');
    faults.lack('CREATE', Status.SERVERFAULT);
    for (let round = 0; round < 3; round++)
      await expect(a.mkdir('d/e\n')).rejects.toMatchObject({ code: 'EIO' });
    faults.lack('WRITE', Status.IO);
    await expect(a.writeFile('f', Buffer.alloc(30_000))).rejects.toMatchObject({ code: 'EIO' });
    expect(logged('').map((line) => line.split(' A: ')[1])).toEqual([
      'EIO for d/e\\x0a: CREATE: NFS4ERR_SERVERFAULT',
      'EIO for f: WRITE: NFS4ERR_IO',
    ]);
  }),
);

const TOO_LONG = Array(9).fill(0);
test.each([
  ['OPEN', 'f', O_RDONLY, (result) => ({ ...result, attrset: TOO_LONG })],
  ['OPEN', 'new', NEW_FILE, (result) => ({ ...result, attrset: TOO_LONG })],
  ['GETFH', 'new', NEW_FILE, () => 'x'.repeat(200)],
  ['GETATTR', 'new', NEW_FILE, (result) => ({ ...result, supportedAttrs: TOO_LONG })],
])(
  'a reply to %s for %s that cannot be decoded is logged once, and its open closed',
  (name, path, flags, damage) =>
    on({ delegations: false }, async ({ a, server, faults, logged, sleep }) => {
      await a.list('');
      faults.intercept(name, async (_, run) => damage(await run()), ALWAYS);
      await expect(a.open(path, flags)).rejects.toMatchObject({ code: 'EIO' });
      await sleep(1000);
      expect(logged(`the reply to ${name} for ${path} cannot be decoded`)).toHaveLength(1);
      expect(server.state().opens).toBe(0);
    })(),
);

test(
  'a lock whose reply cannot be decoded is given back',
  on({ delegations: false }, async ({ a, b, faults, sleep }) => {
    const file = await a.open('f', O_RDWR);
    faults.intercept('LOCK', async (_, run) => ({ ...(await run()), other: '' }), { times: 1 });
    faults.fail('GETATTR', Status.SERVERFAULT);
    await expect(a.lock(file, 'write')).rejects.toMatchObject({ code: 'EIO' });
    await sleep(1000);
    await b.lock(await b.open('f', O_RDWR), 'write');
  }),
);
