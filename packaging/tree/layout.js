// Where the tree's commands, units and manuals go, so that the system finds them.
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { copy, filesIn, inProject, isHelper, link, manifest, setModes, write } from '../project.js';

export const HOME = `usr/lib/${manifest.name}`;
export const DOCUMENTS = `share/doc/${manifest.name}`;
export const SETTINGS = 'etc/nfs41';

/** Shell lines for after an install and after a removal. They do nothing in an image or a chroot. */
const WITH_SYSTEMD = `[ -z "\${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ] || exit 0
systemctl daemon-reload || exit 0`;
// For an upgrade, dpkg gives the old version as $2, and rpm 2 as $1.
const RESTART_ADVICE = `if [ -n "\${2:-}" -o "\${1:-}" = 2 ] && grep -qs ' fuse\\.nfs41 ' /proc/self/mounts; then
  echo 'nfs41-mount: running mounts keep the old code; run "nfs41ctl restart MOUNTPOINT" on each, which programs do not notice'
fi`;
export const AFTER_INSTALL = `${RESTART_ADVICE}\n${WITH_SYSTEMD}\nsystemctl start --no-block nfs41-flush.service || true`;
// With its file gone the unit has no stop command, so this ends no mount.
export const AFTER_REMOVAL = `${WITH_SYSTEMD}\nsystemctl stop nfs41-flush.service 2>/dev/null || true`;

export function licenceText({ licences }) {
  return licences.map(({ title, text }) => `==== ${title} ====\n\n${text.trim()}\n`).join('\n');
}

/** Manuals, completion and documents, below `prefix`/share. */
export function layOutShare(tree, prefix) {
  const built = join(tree.path, 'dist/share');
  for (const page of filesIn(built).filter((path) => path.startsWith('man'))) {
    write(join(prefix, 'share/man', `${page}.gz`), gzipSync(readFileSync(join(built, page)), { level: 9 }));
  }
  const pages = join(prefix, 'share/man/man8');
  for (const helper of Object.keys(manifest.bin).filter(isHelper)) {
    link(join(pages, 'nfs41-mount.8.gz'), join(pages, `${helper}.8.gz`));
  }
  copy(join(built, 'completions'), join(prefix, 'share/bash-completion/completions'));
  copy(inProject('docs'), join(prefix, DOCUMENTS));
  copy(inProject('systemd/examples'), join(prefix, DOCUMENTS, 'examples'));
  copy(inProject('examples'), join(prefix, DOCUMENTS, 'examples'));
}

/** The files of the .deb and the .rpm, below `root`. */
export function layOutSystem(tree, root) {
  // Without these, `nfs41ctl setup` knows that it has nothing to do.
  copy(tree.path, join(root, HOME), (path) => path !== 'dist/share' && path !== 'systemd');
  for (const [name, path] of Object.entries(manifest.bin)) {
    link(join(root, HOME, path), join(root, isHelper(name) ? 'usr/sbin' : 'usr/bin', name));
  }
  const units = join(root, 'usr/lib/systemd');
  copy(inProject('systemd'), join(units, 'system'), (path) => path.endsWith('.service'));
  copy(inProject('systemd/user'), join(units, 'user'));
  copy(inProject('systemd/nfs41-flush.conf'), join(units, 'system/sysinit.target.d/nfs41-flush.conf'));
  layOutShare(tree, join(root, 'usr'));
  write(join(root, 'usr', DOCUMENTS, 'copyright'), licenceText(tree));
  mkdirSync(join(root, SETTINGS), { recursive: true });
  setModes(root);
}
