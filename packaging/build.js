// `npm run package`: packs the built project and this Node for this machine's architecture, and prints the paths.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { deb } from './formats/deb.js';
import { rpm } from './formats/rpm.js';
import { tar } from './formats/tar.js';
import { inProject, isInstalled } from './project.js';
import { whyNodeCannotTravel } from './tree/node.js';
import { stageTree } from './tree/tree.js';

const FORMATS = { deb, rpm, tar };
const USAGE = 'npm run package -- [--only deb,rpm,tar] [--level 1..9] [DIRECTORY]';

function readArguments() {
  const options = {
    only: { type: 'string', default: Object.keys(FORMATS).join() },
    level: { type: 'string', default: '6' },
    // For `npm run deb`: one file, which may depend on the distribution's Node.
    'deb-alone': { type: 'boolean', default: false },
  };
  try {
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const names = values['deb-alone'] ? ['deb'] : [...new Set(values.only.split(','))];
    if (names.every((name) => Object.hasOwn(FORMATS, name)) && /^[1-9]$/.test(values.level)) {
      const [directory, surplus] = positionals;
      if (surplus === undefined)
        return { names, level: values.level, debAlone: values['deb-alone'], directory };
    }
  } catch {
    // The usage says more than Node's message.
  }
  throw new Error(`cannot take ${process.argv.slice(2).join(' ')}; run ${USAGE}`);
}

function checkTools(names) {
  const lacking = names.filter((name) => !isInstalled(FORMATS[name].tool));
  if (lacking.length === 0) return;
  const listed = (field) => lacking.map((name) => FORMATS[name][field]).join(' and ');
  const rest = names.filter((name) => !lacking.includes(name));
  const otherwise = rest.length > 0 ? `, or run npm run package -- --only ${rest.join()}` : '';
  throw new Error(`cannot find ${listed('tool')}; install ${listed('toolPackage')}${otherwise}`);
}

function carriesNode(debAlone) {
  const obstacle = whyNodeCannotTravel();
  if (obstacle === undefined) return true;
  if (!debAlone) throw new Error(`${obstacle}; build with a Node from nodejs.org, or run npm run deb`);
  console.error(`package: ${obstacle}, so this .deb depends on the package nodejs`);
  return false;
}

function writeChecksums(directory, paths) {
  const line = (path) =>
    `${createHash('sha256').update(readFileSync(path)).digest('hex')}  ${basename(path)}\n`;
  const list = join(directory, 'SHA256SUMS');
  writeFileSync(list, paths.map(line).join(''));
  console.log(list);
}

function build(scratch) {
  const { names, level, debAlone, directory } = readArguments();
  if (!existsSync(inProject('dist/share'))) throw new Error('the project is not built; run npm run package');
  checkTools(names);
  const tree = stageTree(join(scratch, 'tree'), carriesNode(debAlone));
  const output = resolve(directory ?? inProject(debAlone ? '.' : 'build/packages'));
  // A pattern such as build/packages/*.deb must not match an earlier version too.
  if (directory === undefined && !debAlone) rmSync(output, { recursive: true, force: true });
  mkdirSync(output, { recursive: true });
  const paths = names.map((name) => {
    const path = FORMATS[name].pack({ tree, scratch: join(scratch, name), output, level });
    console.log(path);
    return path;
  });
  if (!debAlone) writeChecksums(output, paths);
}

process.umask(0o022);
const scratch = mkdtempSync(join(tmpdir(), 'nfs41-package-'));
// Ctrl-C ends the tool that runs, and so the build, which then cleans up.
process.on('SIGINT', () => {});
try {
  build(scratch);
} catch (error) {
  console.error(`package: ${error.message}`);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
