// What a file system promises, in plain memory. Each step does one thing on a mount and checks the outcome.
import assert from 'node:assert/strict';
import { constants, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { crowd } from './crowd.ts';
import { layoutStrikes, losses, partition, strikes } from './faults.ts';
import { LEASE } from './world.ts';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_DIRECT, O_SYNC } = constants;
export const PATHS = ['a', 'b', 'c', 'd/a', 'd/b'];
export const OPEN_FLAGS = [
  O_RDONLY,
  O_RDWR,
  O_RDWR | O_CREAT,
  O_RDWR | O_CREAT,
  O_WRONLY | O_CREAT | O_TRUNC,
  O_RDWR | O_CREAT | O_EXCL,
  O_RDWR | O_CREAT | O_DIRECT,
  O_RDWR | O_CREAT | O_SYNC,
];

const writable = ({ flags }) => flags & (O_WRONLY | O_RDWR);
const readable = ({ flags }) => !(flags & O_WRONLY);

function assertSame(actual, expected, what) {
  if (actual.equals(expected)) return;
  const at = expected.findIndex((byte, index) => byte !== actual[index]);
  assert.fail(
    `${what}: ${actual.length} bytes for ${expected.length}, and ${actual[at]} for ${expected[at]} at ${at}`,
  );
}

export class Model {
  /** By path: `bytes`, the mount with unflushed data, the mounts that must see all of it, and the lock. */
  files = new Map();
  hasDirectory = false;
  descriptors = [];
  writes = 0;

  constructor(world, quirks = []) {
    this.world = world;
    this.quirks = new Set(quirks);
    // There, every cut takes a session with it.
    world.sessionsLost = this.quirks.has('moving-address') ? 1 : 0;
  }

  /** Whether a mandatory lock forbids this descriptor's I/O. */
  lockedOut(file, descriptor) {
    return this.quirks.has('mandatory-locks') && file?.lockedBy && file.lockedBy !== descriptor;
  }

  /** `code` is the errno that the call must give, if any. Says whether the model's state moves. */
  async expect(code, call) {
    const error = await call().then(
      () => undefined,
      (thrown) => thrown,
    );
    // When a refusal dies with its session, the client cannot tell it from its own success.
    if (code && !error && this.world.sessionsLost > 0 && code !== 'EAGAIN') return false;
    if (error && error.code !== code) throw error;
    assert.equal(error?.code, code);
    return !code;
  }

  partitioned() {
    return this.world.mounts.some(
      (side) => side.silentUntil + LEASE > this.world.clock.now() && side.silentUntil > 0,
    );
  }

  noDirectory(path) {
    return path.startsWith('d/') && !this.hasDirectory;
  }

  pick(choice, wanted = () => true) {
    const candidates = this.descriptors.filter(wanted);
    return candidates[choice % candidates.length];
  }

  /** Two mounts' unflushed writes to one file would land in any order. */
  async aboutToChange(side, file) {
    if (file.dirtyOn && file.dirtyOn !== side)
      await this.sync(this.pick(0, (each) => each.file === file && each.side === file.dirtyOn));
    for (const other of file.current) if (other !== side) file.current.delete(other);
  }

  async sync(descriptor) {
    await descriptor.side.fs.fsync(descriptor.handle);
    if (descriptor.file.dirtyOn === descriptor.side) descriptor.file.dirtyOn = undefined;
  }

  catchUp(side, file) {
    if (!file.dirtyOn || file.dirtyOn === side) file.current.add(side);
  }

  async closeDescriptor(descriptor) {
    const { side, file } = descriptor;
    this.descriptors = this.descriptors.filter((each) => each !== descriptor);
    await side.kernel.close(descriptor);
    if (writable(descriptor) && file.dirtyOn === side) file.dirtyOn = undefined;
    if (file.lockedBy === descriptor) file.lockedBy = undefined;
  }

  /** NFS lets a file that is removed go stale under other clients. */
  async closeElsewhere(side, path) {
    const file = this.files.get(path);
    for (const each of this.descriptors)
      if (each.file === file && each.side !== side) await this.closeDescriptor(each);
  }

  async open({ side, path, flags }) {
    let file = this.files.get(path);
    const missing = this.noDirectory(path) || (!file && !(flags & O_CREAT));
    if (flags & O_TRUNC && this.lockedOut(file)) return;
    if (file && flags & O_TRUNC) await this.aboutToChange(side, file);
    let opened;
    const code = missing ? 'ENOENT' : file && flags & O_EXCL ? 'EEXIST' : undefined;
    const call = async () => {
      opened = await side.kernel.open(path, flags);
    };
    if (!(await this.expect(code, call))) return assert.equal(opened, undefined, 'the open must fail');
    file ??= { bytes: Buffer.alloc(0), current: new Set() };
    this.files.set(path, file);
    if (flags & O_TRUNC) file.bytes = Buffer.alloc(0);
    this.catchUp(side, file);
    this.descriptors.push({ ...opened, side, file });
    return this.descriptors.at(-1);
  }

  async close({ choice }) {
    if (this.pick(choice)) await this.closeDescriptor(this.pick(choice));
  }

  async fsync({ choice }) {
    if (this.pick(choice)) await this.sync(this.pick(choice));
  }

  async read({ choice }, descriptor = this.pick(choice, readable)) {
    if (!descriptor || this.lockedOut(descriptor.file, descriptor)) return;
    const bytes = await descriptor.side.kernel.read(descriptor);
    if (descriptor.file.current.has(descriptor.side))
      assertSame(bytes, descriptor.file.bytes, `read on ${descriptor.side.name}`);
  }

  async write({ choice, offset, length, append }, descriptor = this.pick(choice, writable)) {
    if (!descriptor || this.lockedOut(descriptor.file, descriptor)) return;
    const { side, file } = descriptor;
    await this.aboutToChange(side, file);
    const appending = append && file.current.has(side) && file.bytes.length < 60_000;
    const data = Buffer.alloc(length, 1 + (this.writes++ % 200));
    await side.kernel.write(descriptor, offset, data, appending ? O_APPEND : 0);
    const at = appending ? file.bytes.length : offset;
    file.bytes = Buffer.concat([file.bytes], Math.max(file.bytes.length, at + length));
    data.copy(file.bytes, at);
    file.dirtyOn = side;
  }

  async truncate({ choice, offset }) {
    const descriptor = this.pick(choice, writable);
    if (!descriptor || this.lockedOut(descriptor.file, descriptor)) return;
    await this.aboutToChange(descriptor.side, descriptor.file);
    await descriptor.side.kernel.setattr(descriptor, { size: BigInt(offset) });
    descriptor.file.bytes = Buffer.concat([descriptor.file.bytes, Buffer.alloc(0)], offset);
  }

  async touch({ choice, offset }) {
    const descriptor = this.pick(choice);
    if (!descriptor) return;
    const changes = offset % 2 ? { mtime: BigInt(offset) } : { mode: 0o600 | (offset & 0o66) };
    const stat = await descriptor.side.kernel.setattr(descriptor, changes);
    if (this.quirks.has('required-attributes')) assert.equal(stat.mode & 0o777, 0o777);
    else if (changes.mode) assert.equal(stat.mode & 0o777, changes.mode);
    else if (!descriptor.file.dirtyOn || descriptor.file.dirtyOn === descriptor.side)
      assert.equal(stat.mtime, changes.mtime);
  }

  async cat({ side, path }) {
    const descriptor = await this.open({ side, path, flags: O_RDONLY });
    if (!descriptor) return;
    await this.read({}, descriptor);
    await this.closeDescriptor(descriptor);
  }

  async put(step) {
    const descriptor = await this.open({ ...step, flags: O_WRONLY | O_CREAT });
    if (!descriptor) return;
    await this.write(step, descriptor);
    await this.closeDescriptor(descriptor);
  }

  /** A descriptor that was open under a delegation sees the write that had it recalled. */
  async watch(step) {
    const { side, path } = step;
    if (!this.files.has(path) || this.partitioned()) return;
    await this.aboutToChange(undefined, this.files.get(path));
    const descriptor = await this.open({ side, path, flags: O_RDONLY });
    await this.read({}, descriptor);
    const calls = this.world.server.faults.record();
    await this.cat(step);
    const delegated = !calls.some((call) => call.includes('OPEN'));
    await this.put({ ...step, side: this.world.mounts.find((other) => other !== side) });
    if (delegated) descriptor.file.current.add(side);
    await this.read({}, descriptor);
  }

  async lock({ choice }) {
    const descriptor = this.pick(choice, (each) => each.flags & O_RDWR);
    if (!descriptor || this.partitioned()) return;
    const { side, file } = descriptor;
    if (file.lockedBy === descriptor) return this.unlock(descriptor);
    // A mandatory lock would refuse what others have yet to flush.
    if (this.quirks.has('mandatory-locks') && !file.lockedBy) await this.aboutToChange(undefined, file);
    if (!(await this.expect(file.lockedBy && 'EAGAIN', () => side.kernel.lock(descriptor, 'write')))) return;
    file.lockedBy = descriptor;
    this.catchUp(side, file);
    await this.read({}, descriptor);
  }

  async unlock(descriptor) {
    await descriptor.side.kernel.lock(descriptor, 'unlock');
    descriptor.file.lockedBy = undefined;
  }

  async mkdir({ side }) {
    if (await this.expect(this.hasDirectory ? 'EEXIST' : undefined, () => side.kernel.mkdir('d')))
      this.hasDirectory = true;
  }

  async rmdir({ side }) {
    // A deleted file that is still open has a hidden name there. So may one that its mount thought it was replacing.
    const named = new Set(this.files.values());
    for (const each of this.descriptors)
      if (!named.has(each.file) || each.file.wasUnlinked || each.nameInDoubt)
        await this.closeDescriptor(each);
    await this.quiet();
    const full = [...this.files.keys()].some((path) => path.startsWith('d/'));
    if (
      await this.expect(!this.hasDirectory ? 'ENOENT' : full ? 'ENOTEMPTY' : undefined, () =>
        side.kernel.remove('rmdir', 'd'),
      )
    )
      this.hasDirectory = false;
  }

  /** Until no mount has a release under way. */
  async quiet() {
    const hidden = () =>
      readdirSync(this.world.directory, { recursive: true }).some((name) => name.includes('.nfs'));
    while (hidden()) await this.world.sleep(500);
  }

  forgetPath(path) {
    if (this.files.has(path)) this.files.get(path).wasUnlinked = true;
    this.files.delete(path);
  }

  async unlink({ side, path }) {
    await this.closeElsewhere(side, path);
    if (
      await this.expect(this.files.has(path) ? undefined : 'ENOENT', () => side.kernel.remove('unlink', path))
    )
      this.forgetPath(path);
  }

  async rename({ side, path, other }) {
    const file = this.files.get(path);
    if (file === this.files.get(other)) return;
    await this.closeElsewhere(side, other);
    if (
      !(await this.expect(!file || this.noDirectory(other) ? 'ENOENT' : undefined, () =>
        side.kernel.rename(path, other),
      ))
    )
      return;
    this.forgetPath(other);
    for (const each of this.descriptors) each.nameInDoubt ||= each.file === file && each.side !== side;
    this.files.set(other, file).delete(path);
  }

  async link({ side, path, other }) {
    const file = this.files.get(path);
    if (!file || this.noDirectory(other)) return;
    if (this.quirks.has('no-links'))
      return assert.rejects(side.kernel.link(path, other), { code: 'ENOTSUP' });
    if (await this.expect(this.files.has(other) ? 'EEXIST' : undefined, () => side.kernel.link(path, other)))
      this.files.set(other, file);
  }

  async list({ side }) {
    for (const directory of this.hasDirectory ? ['', 'd'] : ['']) {
      const prefix = directory && 'd/';
      const paths = [...this.files.keys(), ...(this.hasDirectory ? ['d'] : [])];
      const expected = paths
        .filter((path) => path.startsWith(prefix))
        .map((path) => path.slice(prefix.length));
      const listed = (await side.kernel.list(directory)).filter((name) => !name.startsWith('.nfs'));
      assert.deepEqual(listed, expected.filter((name) => !name.includes('/')).sort());
    }
  }

  async crowd({ choice }) {
    if (this.partitioned()) return;
    await crowd(this.world.mounts, choice);
    await this.world.sleep(100);
  }

  forget({ side }) {
    side.kernel.forgetAllBut(this.descriptors.filter((each) => each.side === side).map(({ node }) => node));
  }

  wait({ time }) {
    return this.world.sleep(time);
  }

  async strike({ fault, after, choice }) {
    const { world } = this;
    // An expired handle is found again by name, and an open file may have none (RFC 8881 section 4.2.3).
    if (this.quirks.has('volatile-handles') && ['restart', 'powerCut'].includes(fault)) {
      for (const each of this.descriptors) await this.closeDescriptor(each);
      await this.quiet();
      return strikes[fault](world);
    }
    // No client can know that a delegation was dropped with its session, while the connection stays up.
    const cuts = fault === 'dropSessions' && this.quirks.has('drops-delegations');
    world.tripwires.push({
      at: world.messages + after,
      trip: (passage) => {
        strikes[fault](world, passage, choice);
        if (cuts) strikes.cutAll(world);
      },
    });
  }

  layoutStrike({ fault, after, choice }) {
    const { world } = this;
    const trip = (passage) => layoutStrikes[fault](world, passage, choice);
    if (world.server.dataServers.length > 0) world.tripwires.push({ at: world.messages + after, trip });
  }

  async partition({ side, choice }) {
    for (const each of this.descriptors) if (each.file.lockedBy === each) await this.unlock(each);
    partition(this.world, side, [0.3, 1.2, 2.5][choice % 3]);
  }

  /** The locks are gone, and their holders must hear of it. All else goes on. */
  async lose({ loss }) {
    const { world } = this;
    const hearFromServer = () =>
      Promise.all(world.mounts.map(({ fs, kernel }) => fs.statfs(kernel.caller, 1)));
    // Without CLAIM_FH a file is opened again by its name, which another client may have taken away.
    if (this.quirks.has('no-claim-fh'))
      for (const each of this.descriptors) if (each.nameInDoubt) await this.closeDescriptor(each);
    // Data that is written under a lost lock is refused, so there is none.
    for (const each of this.descriptors) if (each.file.lockedBy) await this.sync(each);
    world.tripwires = [];
    while (this.partitioned() || world.server.state().inGrace) await world.sleep(LEASE / 2);
    await hearFromServer();
    await world.sleep(2000);
    losses[loss](world);
    await hearFromServer();
    await hearFromServer();
    for (const each of this.descriptors) {
      if (each.file.lockedBy !== each) continue;
      await assert.rejects(async () => each.side.kernel.write(each, 0, Buffer.from('x')), { code: 'EIO' });
      await this.unlock(each);
    }
  }

  async run(steps) {
    const { world } = this;
    for (const step of steps) {
      if (process.env.MODEL_TRACE) world.lines.push(JSON.stringify(step));
      await this[step.kind]({ ...step, side: world.mounts[step.side] });
    }
    for (const each of this.descriptors) await this.closeDescriptor(each);
    for (const side of world.mounts) for (const path of this.files.keys()) await this.cat({ side, path });
    world.tripwires = [];
    await world.sleep(3 * LEASE);
    const { opens, locks } = world.server.state();
    assert.deepEqual({ opens, locks }, { opens: 0, locks: 0 });
    // What was closed is stable: a power cut now takes nothing.
    for (const each of [...world.server.dataServers, world.server])
      await each.restart({ loseUnstable: true });
    await world.unmount();
    const found = readdirSync(world.directory, { recursive: true }).sort();
    assert.deepEqual(found, [...this.files.keys(), ...(this.hasDirectory ? ['d'] : [])].sort());
    for (const [path, { bytes }] of this.files)
      assertSame(readFileSync(join(world.directory, path)), bytes, `${path} on the server`);
  }
}
