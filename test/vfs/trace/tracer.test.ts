import { expect, test } from 'vitest';
import { utf8 } from '../../../src/base/byte-string.ts';
import { userCredential } from '../../../src/base/credential.ts';
import { Access } from '../../../src/protocol/operations/names.ts';
import { Viewer } from '../../../src/vfs/trace/paths.ts';
import { Processes } from '../../../src/vfs/trace/processes.ts';
import { GROUPINGS } from '../../../src/vfs/trace/records.ts';
import { TopTable } from '../../../src/vfs/trace/top-table.ts';
import { TraceLines } from '../../../src/vfs/trace/trace-lines.ts';
import { Tracer, WATCHER_PATIENCE } from '../../../src/vfs/trace/tracer.ts';
import { manualClock } from '../../rpc/manual-clock.ts';

const XATTR_SIZE_MAX = 65536;

function rig() {
  const clock = manualClock();
  const inodes = { root: { server: { client: { responding: true } } } };
  const mount = { clock, inodes, files: new Map(), settings: { ownerUid: 0 } } as never;
  const listeners = [];
  const tracer = new Tracer(mount, new Processes(() => ''), (listener) => listeners.push(listener));
  const viewer = (uid: number) => new Viewer(mount, userCredential(uid, uid));
  return {
    advance: clock.advance,
    tracer,
    listeners,
    trace: (uid: number) => tracer.watch(new TraceLines(viewer(uid), 0)),
    top: (uid: number) =>
      tracer.watch(new TopTable(viewer(uid), { by: GROUPINGS, order: 'calls' }, mount, tracer.processes)),
    begin: (path: string, uid = 0, threadId = 1) =>
      tracer.begin({ call: 'stat', uid, threadId, place: { path: utf8(path) } }),
  };
}

test('a watcher that stops asking is forgotten, and then nothing listens', async () => {
  const { advance, tracer, listeners, trace } = rig();
  const id = trace(0);
  expect(tracer.on).toBe(true);
  await advance(WATCHER_PATIENCE);
  expect([tracer.on, listeners.at(-1), tracer.report(0, id)]).toEqual([false, undefined, undefined]);
});

test("a user can neither read nor end another's watcher, nor take root's places", () => {
  const { tracer, trace } = rig();
  const id = trace(0);
  tracer.unwatch(7, id);
  expect(tracer.report(7, id)).toBeUndefined();
  expect(tracer.report(0, id)).toBeDefined();
  for (let count = 0; count < 4; count++) trace(1);
  expect(() => trace(1)).toThrow('too many watchers');
  for (let uid = 2; uid < 14; uid++) trace(uid);
  expect(() => trace(99)).toThrow('too many watchers');
  expect(trace(0)).toBeGreaterThan(id);
});

test('each line is either delivered or counted as lost, and each reply fits an extended attribute', () => {
  const { tracer, trace, begin } = rig();
  const id = trace(0);
  for (let count = 0; count < 300; count++) begin(`/${'\x01'.repeat(9000)}`)?.end(0);
  const lines = [];
  for (let more = true; more; ) {
    const reply = tracer.report(0, id) as Buffer;
    expect(reply.length).toBeLessThan(XATTR_SIZE_MAX);
    const report = JSON.parse(reply.toString());
    lines.push(...report.lines);
    more = report.more;
  }
  expect(lines.length).toBeLessThan(100);
  expect(lines.at(-1)).toEqual({ lost: 300 - (lines.length - 1) });
});

test('a crowd of files and processes fills only so many rows, and the busiest stays first', () => {
  const { tracer, top, begin } = rig();
  const id = top(5);
  for (let count = 0; count < 5000; count++) {
    begin('/hot', 5).end(0);
    begin('/hot', 5).end(0);
    begin(`/file-${count}`, 5, 2 + count).end(0);
  }
  const report = JSON.parse(JSON.stringify(tracer.report(5, id)));
  expect(JSON.stringify(report).length).toBeLessThan(XATTR_SIZE_MAX);
  expect(report.rows.length + report.moreRows).toBeLessThan(1100);
  expect(report).toMatchObject({ calls: 15_000 });
  expect(report.rows[0]).toMatchObject({ path: 'hot', calls: 10_000, hits: 10_000 });
});

test('a long wait counts in each interval for its part of it', async () => {
  const { advance, tracer, top, begin } = rig();
  const id = top(0);
  const span = begin('/file');
  await advance(1000);
  expect(tracer.report(0, id)).toMatchObject({ rows: [{ calls: 0, waiting: 1, waitMs: 1000 }] });
  await advance(200);
  span.end(0);
  expect(tracer.report(0, id)).toMatchObject({ rows: [{ calls: 1, waiting: 0, waitMs: 200, maxMs: 1200 }] });
});

test('a name is kept from a user who may list a directory above it, but not enter that', () => {
  const user = userCredential(7, 7);
  const shownBelow = (rights: number) => {
    const directory = (name, parent, granted) => ({
      name,
      parent,
      uid: 8,
      grants: [{ user, rights: granted }],
    });
    const root = directory('', undefined, Access.READ | Access.LOOKUP);
    const outer = directory('outer', root, rights);
    const inner = directory('inner', outer, Access.READ);
    const inode = { name: 'name', parent: inner, ino: 5, lineage: () => [inode, inner, outer, root] };
    const viewer = new Viewer({ settings: { ownerUid: 0 } } as never, user);
    return viewer.pathOf({ path: 'outer/inner/name', inode: inode as never });
  };
  expect(shownBelow(Access.READ | Access.LOOKUP)).toBe('outer/inner/name');
  expect(shownBelow(Access.READ)).toBe('?/inode-5');
});

test("a reader that outlived a daemon does not get the reports of the next one's watcher", () => {
  const [before, after] = [rig(), rig()];
  const id = before.trace(0);
  after.top(0);
  expect(after.tracer.report(0, id)).toBeUndefined();
});
