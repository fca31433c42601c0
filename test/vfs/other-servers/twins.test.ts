import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { Status } from '../../../src/protocol/status.ts';
import { ALWAYS, on, quirks } from './setting.ts';

test(
  'a file stays readable under its second name when the handle of its first goes stale',
  on({ ...quirks('several-handles'), delegations: false }, async ({ a, b, faults, sleep }) => {
    await b.link('f', 'g');
    expect(await a.existing(1, 'f')).toBe(await a.existing(1, 'g'));
    await b.remove('unlink', 'f');
    const mark = createHash('sha256').update('f').digest().toString('latin1', 0, 4);
    faults.fail('PUTFH', Status.STALE, { ...ALWAYS, when: (handle: string) => handle.includes(mark) });
    await sleep(70_000);
    expect(String(await a.readFile('g'))).toBe('old');
  }),
);
