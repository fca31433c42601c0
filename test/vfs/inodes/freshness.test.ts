import { beforeEach, expect, test } from 'vitest';
import { Freshness, stamp } from '../../../src/vfs/inodes/freshness.ts';

const [LEAST, MOST] = [3000, 10_000];
let freshness;

const sentAt = (time) => stamp({ now: () => time });
const arrive = (sent, finding = 'same') => freshness.attributesArrived(sent, finding, LEAST, MOST);

beforeEach(() => {
  freshness = new Freshness();
  arrive(sentAt(0), 'moved');
});

test('nothing is believed until attributes arrive', () => {
  expect(new Freshness().inDoubt).toBe(true);
  expect(freshness).toMatchObject({ inDoubt: false, checkedAt: 0, lifetime: LEAST });
});

test('the lifetime doubles up to its limit while nothing changes, and a change resets it', () => {
  const lifetimes = [3000, 9000, 19_000].map((time) => {
    arrive(sentAt(time));
    return freshness.lifetime;
  });
  expect(lifetimes).toEqual([6000, MOST, MOST]);
  arrive(sentAt(20_000), 'moved');
  expect(freshness.lifetime).toBe(LEAST);
});

test('a check within the lifetime renews it, and does not lengthen it', () => {
  arrive(sentAt(1000));
  expect(freshness).toMatchObject({ checkedAt: 1000, lifetime: LEAST });
});

test('a late reply does not set the time of the check back', () => {
  const early = sentAt(1000);
  arrive(sentAt(2000));
  expect(freshness.overlaps(early)).toBe(true);
  arrive(early);
  expect(freshness.checkedAt).toBe(2000);
});

test('a GETATTR sent before the attributes expired does not renew them', () => {
  const before = sentAt(1000);
  freshness.expire();
  arrive(before);
  expect(freshness.inDoubt).toBe(true);
  arrive(sentAt(1000));
  expect(freshness.inDoubt).toBe(false);
});

test.each([
  ['changed', () => freshness.changed()],
  ['directoryChanged', () => freshness.directoryChanged()],
  ["a change's own attributes", () => arrive(sentAt(500), 'own')],
])('a call in flight is overtaken by %s, and a later one is not', (_, event) => {
  const inFlight = sentAt(1000);
  event();
  expect([freshness.overtook(inFlight), freshness.overtook(sentAt(1000))]).toEqual([true, false]);
});

test('a change stays expected until a call sent after it has shown the attributes', () => {
  freshness.changeBegan();
  const during = sentAt(1000);
  freshness.changeEnded(true);
  freshness.changed();
  arrive(during);
  expect(freshness).toMatchObject({ changing: false, expectsChange: true });
  arrive(sentAt(1001));
  expect(freshness.expectsChange).toBe(false);
});

test('a change that never reached the server explains no new change attribute', () => {
  freshness.changeBegan();
  freshness.changeBegan();
  freshness.changeEnded(false);
  expect(freshness.expectsChange).toBe(true);
  freshness.changeEnded(false);
  expect(freshness.expectsChange).toBe(false);
});

test('dropping the data verifies the file only once no change of ours is under way', () => {
  freshness.changeBegan();
  freshness.mayHideChange();
  freshness.dataDropped();
  expect(freshness.unverified).toBe(true);
  freshness.changeEnded(true);
  arrive(sentAt(1000), 'own');
  freshness.dataDropped();
  expect(freshness).toMatchObject({ unverified: false, nameInDoubt: true });
});

test("another client's change puts the name in doubt until a lookup confirms it", () => {
  freshness.changedElsewhere();
  expect(freshness).toMatchObject({ nameInDoubt: true, unverified: false });
  freshness.nameConfirmed();
  expect(freshness.nameInDoubt).toBe(false);
});

test('an ACCESS sent before the call that showed new rights is overtaken', () => {
  const [before, showing, after] = [sentAt(1), sentAt(1), sentAt(1)];
  freshness.rightsChanged(showing);
  freshness.rightsChanged(before);
  expect([before, showing, after].map((sent) => freshness.rightsOvertook(sent))).toEqual([
    true,
    false,
    false,
  ]);
});
