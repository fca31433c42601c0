// What the packages say of the project, and the file operations that all of them use.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

export const inProject = (path) => join(fileURLToPath(new URL('..', import.meta.url)), path);
export const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

export const manifest = readJson(inProject('package.json'));
export const isHelper = (command) => command.startsWith('mount.');

export const SUMMARY = 'NFSv4.1 and 4.2 client that mounts through FUSE';
export const DESCRIPTION = `Mounts NFS exports where the kernel has no NFS client, and for users who
are not root. A program that waits for a lost server can always be killed.
It takes the options of nfs(5), and has locks, delegations, ACLs, Kerberos,
TLS and RDMA.

Mount by hand, from fstab (type nfs41) or from systemd. The package also has
nfs41ctl, which inspects and tunes a mount, and nfs41-serve, a server for
trials.`;

/** A `target` that is a directory gets what `source` holds. `keep` is given paths relative to `source`. */
export function copy(source, target, keep = () => true) {
  const filter = (path) => path === source || keep(relative(source, path));
  cpSync(source, target, { recursive: true, verbatimSymlinks: true, filter });
}

export function write(path, content, mode = 0o644) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

/** The link is relative, so that it also holds in a package that is merely unpacked. */
export function link(target, path) {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(relative(dirname(path), target), path);
}

/** All that is below `directory` but directories, as sorted relative paths. */
export function filesIn(directory) {
  return readdirSync(directory, { withFileTypes: true })
    .flatMap((entry) =>
      entry.isDirectory()
        ? filesIn(join(directory, entry.name)).map((path) => join(entry.name, path))
        : entry.name,
    )
    .sort();
}

export function isInstalled(tool) {
  return spawnSync(tool, ['--version'], { stdio: 'ignore' }).error === undefined;
}

/** Returns the standard output. */
export function run(tool, words, env = {}) {
  const options = { encoding: 'utf8', env: { ...process.env, ...env } };
  const { error, status, signal, stdout, stderr } = spawnSync(tool, words, options);
  if (status === 0) return stdout.trim();
  throw new Error(
    `${tool} failed: ${signal ?? error?.message ?? stderr.trim().replaceAll(/\s*\n\s*/g, '; ')}`,
  );
}

/** Whatever the builder's umask was, every user may read the files, and only root may change them. */
export function setModes(directory) {
  run('chmod', ['-R', 'u+w,go-w,a+rX,a-s', directory]);
}
