// Sorts the test files by what they need, which their text and their helpers' text shows.
import { readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { whyNoFuse } from '../mount.js';
import { projectRoot } from '../project.js';

/** Matches an import of one of these names from the harness. */
const importOf = (...names) =>
  new RegExp(`^import \\{[^}]*\\b(${names.join('|')})\\b[^}]*\\} from '(\\./index\\.js|.*/support/.*)'`, 'm');

const MOUNTS = [importOf('mount', 'isMounted', 'mountDisk'), /'unshare'/];
const RUNS_THE_BUILD = [importOf('bin', 'startReferenceServer', 'startProxy'), /\bdist\//];
const HEAVY_NAME = /\b(model|scale|damaged)\b/;
const USES_THE_GUEST = /\bguest\(|startKnfsd|mountWithKernel|guest\.[jt]s'/;

/** The text of a test file, and of the files under test/ that it imports, other than the harness. */
function textWithHelpers(file, root) {
  const files = new Set([file]);
  let text = '';
  for (const path of files) {
    const own = readFileSync(join(root, path), 'utf8');
    for (const [, specifier] of own.matchAll(/^(?:import|export|\}).* '(\.[^']+)';$/gm)) {
      const target = join(dirname(path), specifier);
      if (target.startsWith('test/') && !target.startsWith('test/support/')) files.add(target);
    }
    text += own;
  }
  return text;
}

function kindOf(file, root) {
  if (file.startsWith('test/interop/'))
    return USES_THE_GUEST.test(readFileSync(join(root, file), 'utf8')) ? 'guest' : 'interop';
  const text = textWithHelpers(file, root);
  if (MOUNTS.some((sign) => sign.test(text))) return 'mount';
  if (RUNS_THE_BUILD.some((sign) => sign.test(text))) return 'build';
  return HEAVY_NAME.test(basename(file)) ? 'heavy' : 'unit';
}

/** Every test file, under its one kind. */
export function testFiles(root = projectRoot) {
  const kinds = { unit: [], heavy: [], build: [], mount: [], interop: [], guest: [] };
  for (const name of readdirSync(join(root, 'test'), { recursive: true }).sort()) {
    if (name.endsWith('.test.ts')) kinds[kindOf(`test/${name}`, root)].push(`test/${name}`);
  }
  return kinds;
}

export const isRoot = process.getuid() === 0;

/** Why the files that mount cannot run here, if they cannot. */
export const whyNoMounts = () => whyNoFuse() ?? (isRoot ? undefined : 'they need root');
