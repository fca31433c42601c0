// Goes through what RFC 8881 lets a server lack (section 5.7) or answer (section 15.2), one thing at a time.
import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { attributeMask, attributeNames } from '../../../src/protocol/attributes.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, NEW_FILE, O_RDWR, on } from './setting.ts';

const RECOMMENDED =
  `cansettime caseInsensitive casePreserving chownRestricted fileid filesAvail filesFree filesTotal
  homogeneous maxfilesize maxlink maxname maxread maxwrite mode noTrunc numlinks owner ownerGroup rawdev spaceAvail
  spaceFree spaceTotal spaceUsed timeAccess timeAccessSet timeCreate timeDelta timeMetadata timeModify timeModifySet
  mountedOnFileid changeAttrType modeUmask xattrSupport`.split(/\s+/);

function withoutAttribute(lacking, named) {
  const strip = ({ [lacking]: _, ...values }) => {
    for (const mask of ['supportedAttrs', 'suppattrExclcreat'])
      values[mask] &&= attributeMask(...attributeNames(values[mask]).filter((name) => name !== lacking));
    return Object.fromEntries(Object.entries(values).filter(([, value]) => value !== undefined));
  };
  const note = (operation, names) => names.includes(lacking) && named.push(operation);
  return ({ faults }) => {
    const hooks = {
      async GETATTR(mask, run) {
        note('GETATTR', attributeNames(mask));
        return strip(await run());
      },
      async READDIR({ attributes }, run) {
        note('READDIR', attributeNames(attributes));
        return run();
      },
    };
    for (const operation of ['SETATTR', 'CREATE', 'OPEN'])
      hooks[operation] = (args, run) => {
        note(operation, Object.keys(args.attributes ?? args.how.how?.attributes ?? {}));
        return run();
      };
    for (const [operation, hook] of Object.entries(hooks)) faults.intercept(operation, hook, ALWAYS);
  };
}

test.each(RECOMMENDED)('a server without %s is used without it', (lacking) => {
  const named = [];
  const scenario = async ({ a, b, stored, logged }) => {
    // Only the mount's first question cannot know.
    named.length = 0;
    await a.mkdir('d');
    const file = await a.open('d/new', NEW_FILE);
    await a.write(file, 0, Buffer.alloc(20_000, 'x'));
    await a.setattr(file, {
      mode: 0o600,
      uid: process.getuid(),
      gid: process.getgid(),
      atime: 1n,
      mtime: 5n,
    });
    await a.close(file);
    await a.link('d/new', 'd/link');
    await a.rename('d/new', 'f');
    await a.fs.statfs(a.caller, 1);
    expect([await b.list(''), await b.list('d')]).toEqual([['d', 'f'], ['link']]);
    expect((await b.readFile('d/link')).length).toBe(20_000);
    await b.writeFile('d/link', Buffer.from('short'));
    await a.remove('unlink', 'd/link');
    expect([String(await a.readFile('f')), stored(), named, logged('EIO')]).toEqual([
      'short',
      'short',
      [],
      [],
    ]);
  };
  return on({}, scenario, { prepare: withoutAttribute(lacking, named) })();
});

test.each([
  'BADSESSION',
  'BADSLOT',
  'BAD_HIGH_SLOT',
  'CONN_NOT_BOUND_TO_SESSION',
  'DEADSESSION',
  'DELAY',
  'RETRY_UNCACHED_REP',
  'SEQ_FALSE_RETRY',
  'SEQ_MISORDERED',
])('%s from SEQUENCE costs no call and no lock', (status) =>
  on({ delegations: false }, async ({ a, b, faults, path }) => {
    await a.lock(await a.open('f', O_RDWR), 'write');
    faults.fail('SEQUENCE', Status[status]);
    await a.mkdir('d');
    await a.mkdir('e');
    expect(readdirSync(path('')).sort()).toEqual(['d', 'e', 'f']);
    await expect(b.lock(await b.open('f', O_RDWR), 'read')).rejects.toMatchObject({ code: 'EAGAIN' });
  })(),
);

test.each(['BADXDR', 'REP_TOO_BIG', 'REP_TOO_BIG_TO_CACHE', 'REQ_TOO_BIG', 'SEQUENCE_POS', 'TOO_MANY_OPS'])(
  '%s from SEQUENCE fails at most that call, with a line in the log, and the slot stays usable',
  (status) =>
    on({ delegations: false }, async ({ a, faults, path, logged }) => {
      faults.fail('SEQUENCE', Status[status]);
      const made = await a.mkdir('d').then(
        () => true,
        () => false,
      );
      expect(made || logged(status).length === 1).toBe(true);
      await a.mkdir('e');
      expect(readdirSync(path('')).sort()).toEqual(made ? ['d', 'e', 'f'] : ['e', 'f']);
    })(),
);

test.each([
  ['DELAY', undefined],
  ['BAD_COOKIE', undefined],
  ['NOT_SAME', undefined],
  ['FHEXPIRED', undefined],
  ['DEADSESSION', undefined],
  ['RETRY_UNCACHED_REP', undefined],
  ['TOOSMALL', undefined],
  ['REP_TOO_BIG', undefined],
  ['ACCESS', 'EACCES'],
  ['NOTDIR', 'ENOTDIR'],
  ['INVAL', 'EINVAL'],
  ['IO', 'EIO'],
  ['SERVERFAULT', 'EIO'],
])('%s from a later READDIR gives the whole listing or %s, never a part', (status, code) =>
  on(
    {},
    async ({ a, b, faults }) => {
      const names = Array.from({ length: 60 }, (_, index) => `${index}`.padStart(200, '0'));
      await b.mkdir('d');
      for (const name of names) await b.mkdir(`d/${name}`);
      let calls = 0;
      faults.fail('READDIR', Status[status], { when: () => ++calls === 2 });
      const listed = await a.list('d').catch((error) => error.code);
      expect(calls).toBeGreaterThan(1);
      expect([names, code ?? names]).toContainEqual(listed);
      expect(await a.list('d')).toEqual(names);
    },
    { client: { maxResponse: 12_000 } },
  )(),
);
