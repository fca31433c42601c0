// The .tar.gz, which runs from wherever it is unpacked.
import { join } from 'node:path';
import { copy, manifest, run, setModes, write } from '../project.js';
import { layOutShare, licenceText } from '../tree/layout.js';

function pack({ tree, scratch, output, level }) {
  const name = `${manifest.name}-${manifest.version}-linux-${process.arch}`;
  const top = join(scratch, name);
  copy(tree.path, top);
  layOutShare(tree, top);
  write(join(top, 'LICENSE'), licenceText(tree));
  setModes(top);
  const path = join(output, `${name}.tar.gz`);
  const asRoot = ['--owner=0', '--group=0', '--numeric-owner'];
  run('tar', ['--sort=name', ...asRoot, '-I', `gzip -n${level}`, '-C', scratch, '-cf', path, name]);
  return path;
}

export const tar = { tool: 'tar', toolPackage: 'tar', pack };
