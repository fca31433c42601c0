// The files that make an install from npm or the .tar.gz known to mount(8), systemd, man and bash.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { attempt } from '../../base/attempt.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { commandNames, helperNames, manualPath, packagePath } from '../package-files.ts';
import { FLUSH_UNIT, lacksFlushUnit, runsSystemd } from '../shutdown/unit.ts';

/** Only a file with these words in it is ever replaced or removed. */
const MARK = 'Written by nfs41ctl setup';

const SETTINGS = 'etc/nfs41';

interface SystemFile {
  readonly path: string;
  readonly mode?: number;
  content(): string;
}

const systemFiles = (): readonly SystemFile[] => [
  // mount(8) looks in /sbin only, and clears PATH.
  ...helperNames().map((name) => ({ path: `sbin/${name}`, mode: 0o755, content: helperScript })),
  unit('system/nfs41-mount@.service', 'nfs41-mount@.service'),
  unit(`system/${FLUSH_UNIT}`, FLUSH_UNIT),
  copy('usr/local/lib/systemd/system/sysinit.target.d/nfs41-flush.conf', 'systemd/nfs41-flush.conf', '#'),
  unit('system/nfs41-serve@.service', 'nfs41-serve@.service'),
  unit('user/nfs41-mount@.service', 'user/nfs41-mount@.service'),
  ...commandNames().flatMap((name) => [
    copy(`usr/local/share/man/${manualPath(name)}`, `dist/share/${manualPath(name)}`, '.\\"'),
    copy(`usr/local/share/bash-completion/completions/${name}`, `dist/share/completions/${name}`, '#'),
  ]),
];

/** The caller's NODE_OPTIONS are meant for the caller's Node, which may be another. */
function helperScript(): string {
  const words = commandWords('nfs41-mount').map((word) => `'${word.replaceAll("'", "'\\''")}'`);
  return `#!/bin/sh\n# ${MARK}\nunset NODE_OPTIONS\nexec ${words.join(' ')} --helper "$@"\n`;
}

function commandWords(name: string): string[] {
  return [process.execPath, packagePath(`bin/${name}`)];
}

function copy(path: string, source: string, comment: string): SystemFile {
  return { path, content: (): string => `${comment} ${MARK}\n${readFileSync(packagePath(source), 'utf8')}` };
}

function unit(path: string, source: string): SystemFile {
  const plain = copy(`usr/local/lib/systemd/${path}`, `systemd/${source}`, '#');
  // systemd.service(5): C escapes between double quotes, and % and $ doubled.
  const quoted = (word: string): string => JSON.stringify(word).replace(/[%$]/g, '$&$&');
  // The program's own path can hold no quote or backslash, and there $$ is not $.
  const through = /["'\\$]/.test(process.execPath) ? '/usr/bin/env ' : '';
  const pinned = (_: string, name: string): string => through + commandWords(name).map(quoted).join(' ');
  return { ...plain, content: (): string => plain.content().replace(/\/usr\/bin\/env (\S+)/, pinned) };
}

/** Returns a line for each thing done. */
export function install(root: string): string[] {
  if (!existsSync(packagePath('dist/share'))) {
    throw new RemedyError(
      'ENOENT',
      'this install has no manuals',
      'the .deb and the .rpm need no setup; in a checkout, run npm run build',
    );
  }
  const files = systemFiles().map((file) => ({
    path: join(root, file.path),
    mode: file.mode,
    text: file.content(),
  }));
  return changing(root, () => {
    const foreign = files.find(({ path }) => ownerOf(path) === 'other');
    if (foreign !== undefined) {
      throw new RemedyError(
        'EEXIST',
        `${foreign.path} was not written by setup`,
        'remove it, or the package that it came with',
      );
    }
    process.umask(0o022);
    for (const { path, mode, text } of files) {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, text);
      chmodSync(path, mode ?? 0o644);
    }
    mkdirSync(join(root, SETTINGS), { recursive: true });
    return files.map(({ path }) => `wrote ${path}`);
  });
}

/** Any settings in /etc/nfs41 are the administrator's, and stay. */
export function uninstall(root: string): string[] {
  return changing(root, () => {
    const paths = systemFiles()
      .map(({ path }) => join(root, path))
      .filter((path) => ownerOf(path) === 'setup');
    for (const path of paths) rmSync(path);
    if (paths.length > 0) attempt(() => rmdirSync(join(root, SETTINGS)));
    return paths.length === 0 ? ['nothing of setup is in place'] : paths.map((path) => `removed ${path}`);
  });
}

function ownerOf(path: string): 'nobody' | 'setup' | 'other' {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats === undefined) return 'nobody';
  return stats.isFile() && readFileSync(path, 'utf8').includes(MARK) ? 'setup' : 'other';
}

function tellSystemd(): void {
  spawnSync('systemctl', ['daemon-reload'], { stdio: 'inherit' });
  // Only a unit that was started is stopped, and the next shutdown comes before the next boot.
  if (!lacksFlushUnit()) spawnSync('systemctl', ['start', '--no-block', FLUSH_UNIT], { stdio: 'inherit' });
  // With its file gone the unit has no stop command, so this ends no mount.
  else spawnSync('systemctl', ['stop', FLUSH_UNIT], { stdio: 'ignore' });
}

function changing(root: string, change: () => string[]): string[] {
  try {
    const lines = change();
    if (root === '/' && runsSystemd()) tellSystemd();
    return lines;
  } catch (error) {
    if (error instanceof RemedyError) throw error;
    throw new RemedyError('EACCES', messageOf(error), 'run setup as root, on a system that may be written');
  }
}
