// The directory that all three packages hold: what npm would install, and a Node to run it.
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { copy, filesIn, inProject, manifest, write } from '../project.js';
import { copyModules, licencesOf } from './modules.js';
import { nodeLibraries, nodeLicence } from './node.js';

/** Not in bin/, where it would hide the user's own Node. */
const NODE = 'libexec/node';

/**
 * A first line cannot name an interpreter by a relative path, so the shell finds it. To Node the second line is a
 * string and a comment, and `node bin/COMMAND`, as in the files of `nfs41ctl setup`, works as in a checkout.
 * NODE_OPTIONS is meant for the user's own Node, and this one would not start with a flag that it lacks.
 */
const LAUNCHER = `#!/bin/sh
':' //; self=$(command -p readlink -f -- "$0") || exit; unset NODE_OPTIONS; exec "\${self%/bin/*}/${NODE}" "$self" "$@"
`;

/** The latest of the symbol versions that the binaries ask for, such as 2.28. */
function oldestGlibc(binaries) {
  const versions = binaries.flatMap((path) => [
    ...readFileSync(path, 'latin1').matchAll(/\0GLIBC_2\.(\d+)/g),
  ]);
  return `2.${Math.max(...versions.map(([, minor]) => Number(minor)))}`;
}

/** Returns the tree's path, and what a package has to say about it. */
export function stageTree(path, carriesNode) {
  for (const entry of [...manifest.files, 'package.json']) copy(inProject(entry), join(path, entry));
  for (const command of new Set(Object.values(manifest.bin))) {
    const text = readFileSync(join(path, command), 'utf8');
    write(
      join(path, command),
      text.replace('#!/usr/bin/env node\n', () => LAUNCHER),
    );
  }
  const licences = [
    { title: manifest.name, id: manifest.license, text: readFileSync(inProject('LICENSE'), 'utf8') },
    ...copyModules(path).flatMap(licencesOf),
  ];
  const binaries = filesIn(path)
    .filter((file) => file.endsWith('.node'))
    .map((file) => join(path, file));
  if (carriesNode) {
    copy(process.execPath, join(path, NODE));
    binaries.push(process.execPath);
    licences.push({ title: `Node.js ${process.versions.node}`, id: 'MIT', text: nodeLicence() });
  } else {
    mkdirSync(join(path, NODE, '..'));
    symlinkSync('/usr/bin/node', join(path, NODE));
  }
  const needsLibatomic = carriesNode && nodeLibraries.some((name) => name.startsWith('libatomic'));
  return { path, carriesNode, licences, glibc: oldestGlibc(binaries), needsLibatomic };
}
