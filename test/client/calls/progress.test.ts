import { expect, test } from 'vitest';
import { Progress } from '../../../src/client/calls/progress.ts';
import { optional } from '../../../src/protocol/operation.ts';
import { IO_ADVISE, READ, WRITE } from '../../../src/protocol/operations/data.ts';
import {
  CREATE,
  GETATTR,
  GETFH,
  LINK,
  LOOKUP,
  PUTFH,
  RESTOREFH,
  SAVEFH,
} from '../../../src/protocol/operations/names.ts';
import { CLOSE, OPEN } from '../../../src/protocol/operations/state.ts';
import { CURRENT_STATEID } from '../../../src/protocol/types.ts';

const opened = { seqid: 1, other: 'opened......' };
const attributes = GETATTR([1]);
const open = OPEN({ how: { kind: 'create' }, claim: { kind: 'null', name: 'file' } });
const write = (stateid) => WRITE({ stateid, offset: 0n, stable: 0, data: [Buffer.from('x')] });

function rest(requests, results, fresh = requests) {
  const progress = new Progress(requests);
  progress.results.push(...results);
  return progress.remainder(fresh);
}

test('what was created is found again by its name', () => {
  const create = CREATE({ type: { kind: 'directory' }, name: 'new', attributes: {} });
  expect(rest([PUTFH('parent'), create, GETFH()], [undefined, {}])).toEqual([
    PUTFH('parent'),
    LOOKUP('new'),
    GETFH(),
  ]);
});

test("GETFH's result is used where there is one, and the current stateid is spelled out", () => {
  const close = (stateid) => CLOSE({ seqid: 0, stateid });
  const requests = [PUTFH('parent'), open, GETFH(), write(CURRENT_STATEID), close(CURRENT_STATEID)];
  expect(rest(requests, [undefined, { stateid: opened }, 'handle'])).toEqual([
    PUTFH('handle'),
    write(opened),
    close(opened),
  ]);
});

test('a stateid that the rest makes for itself stays the current one', () => {
  const requests = [PUTFH('a'), open, PUTFH('b'), open, write(CURRENT_STATEID)];
  expect(rest(requests, [undefined, { stateid: opened }])).toEqual(requests.slice(2));
});

test('the saved file handle is saved again', () => {
  const requests = [
    PUTFH('file'),
    SAVEFH(),
    PUTFH('directory'),
    LINK('name'),
    attributes,
    RESTOREFH(),
    attributes,
  ];
  expect(rest(requests, [undefined, undefined, undefined, {}])).toEqual(requests.toSpliced(3, 1));
});

test('newer arguments are taken only from a list of the same shape', () => {
  const requests = [PUTFH('file'), write(opened), write(opened)];
  const newer = write({ seqid: 2, other: 'newer.......' });
  expect(rest(requests, [undefined, {}], [PUTFH('file'), newer, newer])).toEqual([PUTFH('file'), newer]);
  expect(rest(requests, [undefined, {}], [PUTFH('file'), newer])).toEqual([PUTFH('file'), write(opened)]);
});

test('optional requests that were skipped leave the file handle alone', () => {
  const read = READ({ stateid: opened, offset: 0n, count: 1 });
  const requests = [PUTFH('file'), optional(IO_ADVISE({})), optional(GETFH()), read];
  const progress = new Progress(requests);
  progress.results.push(undefined);
  progress.skipOptional();
  expect(progress.remainder(requests)).toEqual([PUTFH('file'), read]);
});
