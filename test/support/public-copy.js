// Other users cannot run the programs of a clone that they cannot read, such as one in a home of mode 700.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { temporaryDirectory } from './cleanup.js';
import { projectRoot } from './project.js';

let copy;

function isPublic(directory) {
  const othersMaySearch = (statSync(directory).mode & 0o001) !== 0;
  return othersMaySearch && (directory === '/' || isPublic(dirname(directory)));
}

function makeCopy() {
  const { packages } = JSON.parse(readFileSync(join(projectRoot, 'package-lock.json'), 'utf8'));
  const needed = Object.keys(packages).filter((path) => path !== '' && !packages[path].dev);
  const paths = ['bin', 'dist', 'systemd', 'test', 'package.json', ...needed];
  const present = paths.filter((path) => existsSync(join(projectRoot, path)));
  const directory = temporaryDirectory('project');
  execFileSync('cp', ['-r', '--parents', ...present, directory], { cwd: projectRoot });
  execFileSync('chmod', ['-R', 'a+rX', directory]);
  return directory;
}

/** A word of a command, with its paths into the project changed to ones that every user can read. */
export function withPublicPaths(word) {
  if (!word.includes(`${projectRoot}/`) || isPublic(join(projectRoot, 'bin'))) return word;
  if (!copy || !existsSync(copy)) copy = makeCopy();
  return word.replaceAll(`${projectRoot}/`, () => `${copy}/`);
}
