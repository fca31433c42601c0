// Steps that move or size the data of a shared file.
import { isDeepStrictEqual } from 'node:util';
import { waitFor } from '../../support/index.js';
import { KiB, MiB, PAGE, someData, someLength, someOffset } from '../random.js';
import { suits } from '../shared-file.js';

/** A file that has grown past this is cut, to keep the steps quick. */
const LARGEST = 6 * MiB;

/** Up to 64 ranges that do not overlap, in no order, for one io_submit. */
export function someRanges(random, size) {
  const depth = random.pick([1, 2, 8, 64]);
  const stride = depth <= 2 ? someLength(random) % (2 * MiB) || 1 : random.pick([100, PAGE, 20 * KiB]);
  const start = someOffset(random, size);
  const ranges = [];
  for (let index = 0; index < depth; index++) {
    const length = random.chance(0.8) ? stride : 1 + random.below(stride);
    ranges.splice(random.below(index + 1), 0, { offset: start + index * stride, length });
  }
  return ranges;
}

/** A call that writes `data` at `offset`, on a descriptor that does not append. */
export function someOverwrite(random, offset, data) {
  return random.pick([
    ['pwrite', offset, data],
    ['pwrite', offset, data],
    ['pwrite', offset, data],
    ['pwritev', offset, data, random.pick(['0', '0', 'RWF_DSYNC'])],
    ['writeBy', offset, data, random.pick(['sendfile', 'splice'])],
  ]);
}

function someRead(random, size) {
  const [offset, length] = [someOffset(random, size), someLength(random)];
  return random.pick([
    ['pread', offset, length],
    ['preadv', offset, length],
    ['readBy', offset, length, 'sendfile'],
    ['readBy', offset, length, 'splice'],
    ['aioRead', someRanges(random, size)],
  ]);
}

/** A step that changes the file by the call that `choose` gives. */
const changing =
  (need, choose) =>
  async ({ file, actor, random }) => {
    const descriptor = await file.currentDescriptor(actor, need, random);
    const { size } = file;
    await file.both(
      descriptor,
      ...(size > LARGEST ? ['ftruncate', random.below(MiB)] : choose(random, size)),
    );
    file.changed(descriptor);
  };

export const dataSteps = {
  async read({ file, actor, random }) {
    const descriptor = await file.currentDescriptor(actor, 'read', random);
    await file.both(descriptor, ...someRead(random, file.size));
  },

  async load({ file, actor, random, compare }) {
    const descriptor = await file.currentDescriptor(actor, 'read', random);
    await compare.both(
      actor,
      'load',
      await file.mapping(descriptor),
      someOffset(random, file.size),
      someLength(random),
    );
  },

  /** Reads what may be outdated. That promises nothing, but it fills the caches. */
  async peek({ file, actor, random, compare }) {
    const descriptor = await file.anyDescriptor(actor, 'read', random);
    const [name, ...values] = random.chance(0.3) ? ['fstat'] : someRead(random, file.size);
    const { error } = await compare.onMount(actor, name, descriptor.pair, ...values);
    if (error) throw new Error(`the mount gave ${error}`);
  },

  /** With no open and no lock, the other mount's changes arrive once the attributes have expired. */
  async expiry({ files, actor: { side }, random, compare }) {
    const isOutdated = (descriptor) => !descriptor.current && suits(descriptor, 'read');
    const file = files.find((each) => each.on(side).some(isOutdated));
    if (!file || !side.options.includes('actimeo')) return;
    compare.subject = file.name;
    await file.publish(side.other, random);
    const { actor, pair } = file.on(side).find(isOutdated);
    const call = ['readBy', pair, Math.max(0, file.size - PAGE), 2 * PAGE, 'sendfile'];
    const right = await compare.onLocal(actor, ...call);
    await waitFor(async () => isDeepStrictEqual(await compare.onMount(actor, ...call), right), {
      what: 'the new end of the file',
    });
  },

  async measure({ file, actor, random }) {
    const descriptor = await file.currentDescriptor(actor, 'any', random);
    await file.both(descriptor, ...random.pick([['fstat'], ['lseek', 0, 'END']]));
  },

  /** Where holes are is each file system's own affair, but what SEEK_DATA skips must be zeros. */
  async seekData({ file, actor, random, compare }) {
    const descriptor = await file.currentDescriptor(actor, 'any', random);
    const from = someOffset(random, file.size);
    const { value, error = 'ENXIO' } = await compare.onMount(actor, 'lseek', descriptor.pair, from, 'DATA');
    if (error !== 'ENXIO' || file.onTwin().subarray(from, value).some(Boolean))
      throw new Error('SEEK_DATA missed data');
    await file.both(descriptor, 'lseek', from, 'SET');
  },

  /** Calls that use and move the descriptor's position. */
  async stream({ file, actor, random }) {
    const descriptor = await file.currentDescriptor(actor, 'any', random);
    // The position after an append counts from the kernel's size: see the differences in docs/semantics.md.
    if (suits(descriptor, 'append') && file.shrunkBehind.has(actor.side))
      await file.both(descriptor, 'fstat');
    await file.both(
      descriptor,
      'lseek',
      ...random.pick([
        [0, 'END'],
        [someOffset(random, file.size), 'SET'],
      ]),
    );
    for (let left = 1 + random.below(4); left > 0 && file.size < LARGEST; left--) {
      const writes = random.chance(suits(descriptor, 'write') ? 0.6 : 0.05);
      await file.both(descriptor, ...(writes ? ['write', someData(random)] : ['read', someLength(random)]));
      if (writes && suits(descriptor, 'write')) file.changed(descriptor);
    }
    await file.both(descriptor, 'lseek', 0, 'CUR');
  },

  overwrite: changing('overwrite', (random, size) =>
    someOverwrite(random, someOffset(random, size), someData(random)),
  ),
  append: changing('append', (random) => ['write', someData(random)]),
  aioWrite: changing('overwrite', (random, size) => [
    'aioWrite',
    someRanges(random, size).map((range) => ({ ...range, ...someData(random, range.length) })),
  ]),
  ftruncate: changing('write', (random, size) => [
    'ftruncate',
    random.pick([someOffset(random, size), someLength(random)]),
  ]),
  fallocate: changing('write', (random, size) => [
    'fallocate',
    random.pick(['ALLOCATE', 'PUNCH_HOLE', 'ZERO_RANGE']),
    someOffset(random, size),
    someLength(random),
  ]),

  async flaggedWrite({ file, actor, random }) {
    const descriptor = await file.currentDescriptor(actor, 'write', random);
    const flag = random.pick(['RWF_APPEND', 'RWF_NOAPPEND', '0']);
    // FUSE hides this flag, and a lock cannot lower the kernel's size: see the differences in docs/semantics.md.
    if (flag === 'RWF_APPEND' && !suits(descriptor, 'append') && file.shrunkBehind.has(actor.side))
      await file.both(descriptor, 'fstat');
    await file.both(descriptor, 'pwritev', someOffset(random, file.size), someData(random), flag);
    file.changed(descriptor);
  },

  /** A write at a given offset needs no fresh view, and must spare the bytes around it. */
  async blindWrite({ file, actor, random }) {
    await file.publish(actor.side.other, random);
    const descriptor = await file.anyDescriptor(actor, 'overwrite', random);
    await file.both(
      descriptor,
      'pwrite',
      random.below(file.size),
      someData(random, 1 + random.below(2 * PAGE)),
    );
    file.changed(descriptor);
  },

  /** Every user of both mounts writes at once, in stripes that share pages. */
  async stripes({ file, rig, random }) {
    for (const side of rig.sides) await file.publish(side, random);
    const chosen = [];
    for (const actor of rig.sides.flatMap(({ actors }) => actors))
      chosen.push(await file.anyDescriptor(actor, 'overwrite', random));
    const writers = chosen.filter((descriptor) => file.descriptors.includes(descriptor));
    const start = someOffset(random, Math.min(file.size, LARGEST));
    const data = someData(random, 1 + random.below(random.pick([100, 3 * PAGE, 100 * KiB])));
    const write = async (descriptor, index) => {
      for (let stripe = index; stripe < 3 * writers.length; stripe += writers.length)
        await file.both(descriptor, 'pwrite', start + stripe * data.length, {
          ...data,
          stamp: data.stamp >> stripe,
        });
      file.changed(descriptor);
    };
    await Promise.all(writers.map(write));
    await file.publish(random.pick(rig.sides), random);
  },

  async store({ file, actor, random, compare }) {
    const descriptor = await file.currentDescriptor(actor, 'store', random);
    const { size } = file;
    const offset = someOffset(random, size);
    const data = someData(random);
    // What becomes of a store between the file's end and its page's end is left open by mmap(2).
    const [at, length] =
      offset < size ? [offset, Math.min(data.length, size - offset)] : [offset + 16 * PAGE, 1];
    // Only a reply with attributes surely lowers the kernel's size: see the differences in docs/semantics.md.
    if (at >= size && file.shrunkBehind.has(actor.side)) await file.both(descriptor, 'fstat');
    await compare.both(actor, 'store', await file.mapping(descriptor), at, { ...data, length });
    file.changed(descriptor);
  },

  async truncate({ file, actor, random, compare }) {
    const descriptor = await file.currentDescriptor(actor, 'write', random);
    await compare.both(actor, 'truncate', actor.side.path(file.name), someOffset(random, file.size));
    file.changed(descriptor);
  },

  async openTruncating({ file, actor, random }) {
    await file.publish(actor.side.other, random);
    const descriptor = await file.open(actor, random.pick(['O_WRONLY|O_CREAT|O_TRUNC', 'O_RDWR|O_TRUNC']));
    if (random.chance(0.8)) await file.both(descriptor, 'write', someData(random));
    if (random.chance(0.5)) await file.close(descriptor);
  },

  async copy({ file, files, actor, random }) {
    const source = random.pick(files.filter((each) => each !== file));
    const from = await source.currentDescriptor(actor, 'read', random);
    const to = await file.currentDescriptor(actor, 'overwrite', random);
    const how = random.pick(['copy_file_range', 'copy_file_range', 'sendfile', 'splice']);
    const target = someOffset(random, Math.min(file.size, LARGEST));
    await source.both(from, how, someOffset(random, source.size), to.pair, target, someLength(random));
    file.changed(to);
  },

  async finish({ file, actor, random }) {
    const descriptor = random.pick(file.on(actor.side));
    if (descriptor) await file[random.pick(['close', 'close', 'unmap'])](descriptor);
  },

  async sync({ file, actor, random }) {
    await file.sync(await file.anyDescriptor(actor, 'write', random), random);
  },

  /** As an editor saves. The other mount has the name and the old file's pages cached. */
  async replace({ file, actor, random, compare }) {
    for (const descriptor of [...file.descriptors]) await file.close(descriptor);
    const draft = actor.side.path(`shared/draft-${compare.step}`);
    await compare.both(actor, 'put', draft, 'O_WRONLY|O_CREAT|O_EXCL', '666', someData(random));
    await compare.both(actor, 'rename', draft, actor.side.path(file.name));
  },
};
