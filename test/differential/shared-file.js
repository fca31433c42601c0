// Knows when NFS promises that a descriptor sees a file as it is, and makes the calls that earn that promise.
//
// A descriptor is `unpublished` from a write until its close, fsync, msync or unlock. It is `current` from an
// open or a lock at which the other mount had nothing unpublished, until the other mount's next change.
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { difference, Pair } from './comparison.js';

const MOST_DESCRIPTORS = 3;

/** Whether open flags are good for a need. */
const SUITS = {
  any: () => true,
  read: (flags) => !flags.includes('O_WRONLY'),
  write: (flags) => !flags.includes('O_RDONLY'),
  overwrite: (flags) => SUITS.write(flags) && !flags.includes('O_APPEND'),
  append: (flags) => SUITS.write(flags) && flags.includes('O_APPEND'),
  store: (flags) => flags.includes('O_RDWR'),
};

export const suits = (descriptor, need) => SUITS[need](descriptor.flags);

function someFlags(random, need) {
  for (;;) {
    const access = random.pick(['O_RDONLY', 'O_WRONLY', 'O_RDWR', 'O_RDWR']);
    const odds =
      access === 'O_RDONLY'
        ? { O_DIRECT: 0.15 }
        : { O_DIRECT: 0.2, O_APPEND: 0.25, O_SYNC: 0.05, O_DSYNC: 0.05, O_CREAT: 0.2 };
    const flags = [access, ...Object.keys(odds).filter((flag) => random.chance(odds[flag]))].join('|');
    if (SUITS[need](flags)) return flags;
  }
}

export class SharedFile {
  descriptors = [];
  /** The mounts that have not opened the file since the other one, or a refusal, made it shorter. */
  shrunkBehind = new Set();
  #lastSize = 0;

  /** `usesFlock`: on NFS, `flock` and `fcntl` locks conflict with each other, so a file gets only one kind. */
  constructor(rig, compare, name, usesFlock) {
    Object.assign(this, { rig, compare, name, usesFlock });
  }

  get size() {
    return statSync(join(this.rig.twin, this.name)).size;
  }

  onServer() {
    return readFileSync(join(this.rig.server.directory, this.name));
  }

  onTwin() {
    return readFileSync(join(this.rig.twin, this.name));
  }

  on(side) {
    return this.descriptors.filter(({ actor }) => actor.side === side);
  }

  both(descriptor, name, ...values) {
    return this.compare.both(descriptor.actor, name, descriptor.pair, ...values);
  }

  async open(actor, flags) {
    // A local disk wants direct I/O aligned, and NFS does not.
    const flagPair = new Pair(flags, flags, flags.replace('|O_DIRECT', ''));
    const pair = await this.compare.make(this.name, actor, 'open', actor.side.path(this.name), flagPair);
    const descriptor = { actor, flags, pair };
    this.descriptors.push(descriptor);
    this.#revalidated(descriptor);
    if (descriptor.current) this.shrunkBehind.delete(actor.side);
    if (flags.includes('O_TRUNC')) this.changed(descriptor);
    return descriptor;
  }

  async mapping(descriptor) {
    const { actor, pair } = descriptor;
    descriptor.mapping ??= await this.compare.make(
      pair.label,
      actor,
      'mmap',
      pair,
      suits(descriptor, 'store'),
    );
    return descriptor.mapping;
  }

  async unmap(descriptor) {
    if (descriptor.mapping) await this.compare.both(descriptor.actor, 'munmap', descriptor.mapping);
    descriptor.mapping = undefined;
  }

  /** With `mayFail`, gives the error in place of comparing it. */
  async close(descriptor, mayFail = false) {
    const { actor, pair } = descriptor;
    // FUSE releases such a lock only after close has returned.
    if (descriptor.ownsLocks) await this.lock(descriptor, 'unlock');
    await this.unmap(descriptor);
    const got = await this.compare.onMount(actor, 'close', pair);
    const right = await this.compare.onLocal(actor, 'close', pair);
    this.descriptors.splice(this.descriptors.indexOf(descriptor), 1);
    this.#mayHaveUnlocked(actor);
    if (mayFail) return got;
    this.compare.requireSame(got, right);
    this.#stored(descriptor);
    return got;
  }

  async sync(descriptor, random) {
    if (descriptor.mapping && suits(descriptor, 'store') && random.chance(0.7))
      await this.compare.both(descriptor.actor, 'msync', descriptor.mapping);
    else await this.both(descriptor, random.pick(['fsync', 'fdatasync']));
    this.#stored(descriptor);
  }

  /** Never waits. Gives whether it succeeded. */
  async lock(descriptor, type, start = 0, length = 0, owner = 'description') {
    // Whether a refused conversion keeps the old lock is left open by flock(2).
    if (this.usesFlock && descriptor.ownsLocks && type !== 'unlock') await this.lock(descriptor, 'unlock');
    const call = this.usesFlock ? ['flock', type] : ['lock', owner, type, start, length];
    if ((await this.both(descriptor, ...call)).error) return false;
    const isWhole = this.usesFlock || (start === 0 && length === 0);
    if (type === 'unlock') {
      if (isWhole && (this.usesFlock || descriptor.lockedAs === owner) && descriptor.lockedAs)
        descriptor.unpublished = false;
      if (isWhole && (this.usesFlock || owner === 'description')) descriptor.ownsLocks = false;
      this.#mayHaveUnlocked(descriptor.actor);
    } else {
      descriptor.lockedAs = owner;
      descriptor.ownsLocks ||= this.usesFlock || owner === 'description';
      this.#revalidated(descriptor);
    }
    return true;
  }

  /** Call after each call that changed the file. */
  changed(descriptor) {
    descriptor.unpublished = true;
    this.outdate(descriptor.actor.side.other);
  }

  outdate(side) {
    for (const descriptor of this.on(side)) descriptor.current = false;
    if (this.size < this.#lastSize) this.shrunkBehind.add(side);
    this.#lastSize = this.size;
  }

  async publish(side, random) {
    for (const descriptor of this.on(side).filter(({ unpublished }) => unpublished)) {
      if (descriptor.lockedAs && random.chance(0.8))
        await this.lock(descriptor, 'unlock', 0, 0, descriptor.lockedAs);
      else if (random.chance(0.5)) await this.sync(descriptor, random);
      else await this.close(descriptor);
    }
  }

  /** A descriptor of the actor's that suits `need`, old or new, and perhaps outdated. */
  async anyDescriptor(actor, need, random) {
    const suitable = this.descriptors.filter((each) => each.actor === actor && suits(each, need));
    if (suitable.length > 0 && random.chance(0.85)) return random.pick(suitable);
    const open = this.on(actor.side);
    if (open.length >= MOST_DESCRIPTORS) await this.close(open[0]);
    return this.open(actor, someFlags(random, need));
  }

  /** The same, but current. If it took an open or a lock for that, no other call has followed. */
  async currentDescriptor(actor, need, random) {
    await this.publish(actor.side.other, random);
    const descriptor = await this.anyDescriptor(actor, need, random);
    if (descriptor.current) return descriptor;
    const type = suits(descriptor, 'write') ? 'write' : 'read';
    const owner = random.pick(['process', 'description']);
    if (random.chance(0.7) && (await this.lock(descriptor, type, 0, 0, owner))) return descriptor;
    await this.close(descriptor);
    return this.open(actor, descriptor.flags);
  }

  #revalidated(descriptor) {
    if (!this.on(descriptor.actor.side.other).some(({ unpublished }) => unpublished))
      descriptor.current = true;
  }

  /** A process's locks go with any of its descriptors. */
  #mayHaveUnlocked(actor) {
    for (const each of this.descriptors) if (each.actor === actor) each.lockedAs = undefined;
  }

  /** The promise of durability. */
  #stored(descriptor) {
    if (!descriptor.unpublished) return;
    descriptor.unpublished = false;
    if (this.descriptors.some(({ unpublished }) => unpublished)) return;
    const [got, right] = [this.onServer(), this.onTwin()];
    if (got.equals(right)) return;
    throw new Error(
      `the server has ${got.length} bytes, and the local disk ${right.length}${difference(got, right)}`,
    );
  }
}
