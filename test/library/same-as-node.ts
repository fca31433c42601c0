// The same random calls on the library and on node:fs/promises. Results and error codes must agree.
import { createHash } from 'node:crypto';
import { constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { expect } from 'vitest';
import { connect } from '../../src/index.ts';
import { bytesOf, choices } from '../differential/random.js';
import { temporaryDirectory } from '../support/index.js';

const STEPS = 250;
const NAMES = ['a', 'b', 'c', 'é'];
const FLAGS = ['r', 'r+', 'w', 'wx', 'w+', 'a', 'a+', 'ax', constants.O_RDWR | constants.O_NOFOLLOW];
const MODES = [0o755, 0o755, 0o700, 0o644, 0o666, 0o500, 0o444, 0o300, 0];
/** Root passes every check of a mode, so the calls are made as this user. */
const UNPRIVILEGED = 1503;

/** No `..` leaves the tree, and no link does: the local disk has no root to stop them. */
function somePath(random) {
  const names = Array.from({ length: random.pick([1, 1, 1, 2, 2, 3]) }, () => random.pick(NAMES));
  const odd = ['/', '/.', '//a', '/./b', `/${'x'.repeat(256)}`];
  return names.join('/') + (random.chance(0.12) ? random.pick(odd) : '');
}

const someSize = (random) => random.below(random.pick([1, 100, 100, 5000, 200_000, 1_300_000]));
const someData = (random) => bytesOf({ stamp: random.below(1000), length: someSize(random) });
const somePosition = (random) => random.pick([null, null, random.below(6000)]);
const digest = (data: Buffer) => `${data.length} ${createHash('sha1').update(data).digest('hex')}`;

/** A directory's size and count of links depend on the disk. */
const shown = (stats) => ({
  mode: stats.mode,
  uid: stats.uid,
  gid: stats.gid,
  kinds: [stats.isFile(), stats.isDirectory(), stats.isSymbolicLink()],
  ...(!stats.isDirectory() && { size: stats.size, nlink: stats.nlink }),
});

/** Each yields what to do on one side. `at` turns a path into that side's. */
const CALLS = {
  writeFile(random, path) {
    const [data, options] = [
      someData(random),
      { flag: random.pick(['w', 'w', 'wx', 'r+']), mode: random.pick(MODES) },
    ];
    return ({ files, at }) => files.writeFile(at(path), data, options);
  },
  appendFile(random, path) {
    const data = someData(random);
    return ({ files, at }) => files.appendFile(at(path), data);
  },
  readFile:
    (_, path) =>
    async ({ files, at }) =>
      digest(await files.readFile(at(path))),
  truncate(random, path) {
    const size = someSize(random);
    return ({ files, at }) => files.truncate(at(path), size);
  },
  stat:
    (_, path) =>
    async ({ files, at }) =>
      shown(await files.stat(at(path))),
  lstat:
    (_, path) =>
    async ({ files, at }) =>
      shown(await files.lstat(at(path), { bigint: true })),
  // access(2) would go by the real user, who may be root.
  access:
    (_, path) =>
    ({ files, at }) =>
      files[files === fs ? 'stat' : 'access'](at(path)).then(() => {}),
  mkdir:
    (_, path) =>
    ({ files, at }) =>
      files.mkdir(at(path)),
  // Where it fails, Node's code depends on its release.
  mkdirWithParents:
    (_, path) =>
    ({ files, at }) =>
      files.mkdir(at(path), { recursive: true }).then(Boolean, () => 'failed'),
  readdir:
    (_, path) =>
    async ({ files, at }) => {
      const entries = await files.readdir(at(path), { withFileTypes: true });
      // In NFS a type is an attribute, which a server withholds where the directory may not be searched.
      const searchable = ((await files.stat(at(path))).mode & 0o100) !== 0;
      return entries.map((each) => [each.name, searchable && each.isFile()]);
    },
  opendir:
    (_, path) =>
    async ({ files, at }) => {
      const names = [];
      for await (const { name } of await files.opendir(at(path))) names.push(name);
      return names.sort();
    },
  rmdir:
    (_, path) =>
    ({ files, at }) =>
      files.rmdir(at(path)),
  unlink:
    (_, path) =>
    ({ files, at }) =>
      files.unlink(at(path)),
  rm(random, path) {
    const options = { recursive: random.chance(0.5), force: random.chance(0.5) };
    const plain = path.replace(/\/\.?$/, '');
    return async ({ files, at }) => {
      // How far a removal gets before a refusal is a matter of timing.
      if (options.recursive) await openUp(files, at(plain)).catch(() => {});
      await files.rm(at(plain), options);
    };
  },
  rename:
    (_, path, other) =>
    ({ files, at }) =>
      files.rename(at(path), at(other)),
  link:
    (_, path, other) =>
    ({ files, at }) =>
      files.link(at(path), at(other)),
  symlink:
    (_, path, other) =>
    ({ files, at }) =>
      files.symlink(other, at(path)),
  readlink:
    (_, path) =>
    ({ files, at }) =>
      files.readlink(at(path)),
  // The C library resolves a last dot without the right to search.
  realpath:
    (_, path) =>
    async ({ files, at, top }) =>
      (await files.realpath(at(path.replace(/\/\.$/, '')))).slice(top.length),
  copyFile(random, path, other) {
    const how = random.pick([0, 0, constants.COPYFILE_EXCL]);
    // Node finds that the source is a directory only after it has emptied the target, and then removes that.
    return async ({ files, at }) =>
      (await files.stat(at(path))).isDirectory() || files.copyFile(at(path), at(other), how);
  },
  chmod(random, path) {
    const mode = random.pick(MODES);
    return ({ files, at }) => files.chmod(at(path), mode);
  },
  chown(random, path) {
    const uid = random.pick([0, process.geteuid()]);
    return ({ files, at }) => files.chown(at(path), uid, -1);
  },
  utimes(random, path) {
    const time = random.pick([new Date(1e12 + 500), 86_400.25, '12345']);
    return async ({ files, at }) => {
      await files.utimes(at(path), time, time);
      const { mtime, mtimeMs } = await files.stat(at(path));
      return [mtime, mtimeMs];
    };
  },
  streams(random, path) {
    const [data, start, length] = [someData(random), random.below(50), someSize(random)];
    return async ({ files, at }) => {
      await pipeline([data], (await files.open(at(path), 'w')).createWriteStream());
      return digest(
        await buffer((await files.open(at(path))).createReadStream({ start, end: start + length })),
      );
    };
  },
  handle(random, path) {
    const flags = random.pick(FLAGS);
    const calls = Array.from({ length: 6 }, () =>
      HANDLE_CALLS[random.pick(Object.keys(HANDLE_CALLS))](random),
    );
    return async ({ files, at }) => {
      const handle = await files.open(at(path), flags);
      const results = [];
      for (const call of calls) results.push(await outcomeOf(() => call(handle)));
      await handle.close();
      return [flags, results, await outcomeOf(() => handle.stat())];
    };
  },
};

const HANDLE_CALLS = {
  read(random) {
    const [length, position] = [1 + someSize(random), somePosition(random)];
    return async (handle) => {
      const { bytesRead, buffer } = await handle.read(Buffer.alloc(length + 3), 3, length, position);
      return ['read', bytesRead, digest(buffer)];
    };
  },
  readv: () => async (handle) => {
    const { bytesRead, buffers } = await handle.readv([Buffer.alloc(5), Buffer.alloc(0), Buffer.alloc(70)]);
    return ['readv', bytesRead, digest(Buffer.concat(buffers))];
  },
  write(random) {
    const [data, position] = [Buffer.concat([Buffer.from('x'), someData(random)]), somePosition(random)];
    return async (handle) => ['write', (await handle.write(data, 0, data.length, position)).bytesWritten];
  },
  writeText: () => async (handle) => ['text', (await handle.write('größe')).bytesWritten],
  readFile: () => async (handle) => ['rest', digest(await handle.readFile())],
  truncate(random) {
    const size = someSize(random);
    return (handle) => handle.truncate(size);
  },
  stat: () => async (handle) => shown(await handle.stat()),
  sync: () => (handle) => handle.sync(),
};

const WEIGHTS = {
  ...Object.fromEntries(Object.keys(CALLS).map((name) => [name, 1])),
  mkdir: 4,
  writeFile: 3,
  handle: 3,
  rename: 2,
};

const outcomeOf = (call) =>
  call().then(
    (value) => ({ value }),
    ({ code, stack }) => ({ code: code ?? stack }),
  );

/** Makes a tree accessible, and yields what is in it. */
async function openUp(files, path) {
  const stats = await files.lstat(path);
  if (stats.isSymbolicLink()) return files.readlink(path);
  await files.chmod(path, 0o700);
  if (stats.isFile()) return [stats.nlink, digest(await files.readFile(path))];
  const tree = { mode: stats.mode };
  for (const name of await files.readdir(path)) tree[name] = await openUp(files, `${path}/${name}`);
  return tree;
}

async function runSeed(seed, server, sides, seen, reconnect) {
  const trace = [];
  for (let step = 0; step < STEPS; step++) {
    const random = choices('library', seed, step);
    const [name, path, other] = [random.weighted(WEIGHTS), somePath(random), somePath(random)];
    // With nothing cached, more of the answers are the server's.
    if (random.chance(0.1)) await reconnect();
    const call = CALLS[name](random, path, other);
    const [ours, nodes] = await Promise.all(sides.map((side) => outcomeOf(() => call(side))));
    trace.push(`${name} ${path.slice(0, 20)} ${other.slice(0, 20)}: ${nodes.code ?? 'ok'}`);
    expect(ours, `seed ${seed}, step ${step}, after\n${trace.slice(-12).join('\n')}\n`).toEqual(nodes);
    seen.add(nodes.code ?? name);
  }
  const [ours, nodes] = await Promise.all(sides.map(({ files, top }) => openUp(files, top)));
  expect(ours).toEqual(nodes);
  return () =>
    Promise.all([`${server.directory}${sides[0].top}`, sides[1].top].map((top) => openUp(fs, top)));
}

/** SEED and SEEDS in the environment choose other seeds. */
export async function agreesWithNode(server, usualSeeds: number) {
  const [first, count] = [Number(process.env.SEED ?? 1), Number(process.env.SEEDS ?? usualSeeds)];
  const isRoot = process.geteuid() === 0;
  const local = await fs.realpath(temporaryDirectory('local'));
  await Promise.all([local, server.directory].map((directory) => fs.chmod(directory, 0o777)));
  const user = isRoot ? { uid: UNPRIVILEGED, gid: process.getegid() } : {};
  const url = `nfs://${server.host}:${server.port}${server.path}`;
  let nfs = await connect(url, user);
  const seen = new Set();
  for (let seed = first; seed < first + count; seed++) {
    const sides = [
      { files: nfs, top: `/${seed}` },
      { files: fs, top: `${local}/${seed}` },
    ].map((side) => ({
      ...side,
      at: (path) => `${side.top}/${path}`,
    }));
    if (isRoot) process.seteuid(UNPRIVILEGED);
    const disks = await Promise.all(sides.map(({ files, top }) => files.mkdir(top)))
      .then(() =>
        runSeed(seed, server, sides, seen, async () => {
          await nfs.close();
          nfs = sides[0].files = await connect(url, user);
        }),
      )
      .finally(() => isRoot && process.seteuid(0));
    const [onServer, here] = await disks();
    expect(onServer).toEqual(here);
  }
  await nfs.close();
  // The calls must have met both successes and the whole range of refusals.
  const codes = ['ENOENT', 'EEXIST', 'EISDIR', 'ENOTDIR', 'EACCES', 'EINVAL', 'ENAMETOOLONG'];
  expect([...seen]).toEqual(expect.arrayContaining([...codes, 'rename', 'handle', 'streams', 'symlink']));
}
