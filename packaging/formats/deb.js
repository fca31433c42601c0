// The .deb. See deb-control(5).
import { createHash } from 'node:crypto';
import { lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DESCRIPTION, filesIn, manifest, run, SUMMARY, write } from '../project.js';
import { AFTER_INSTALL, AFTER_REMOVAL, layOutSystem } from '../tree/layout.js';

function control(tree, root, architecture) {
  const { DEBFULLNAME = 'nfs41-mount developers', DEBEMAIL = 'root@localhost' } = process.env;
  const depends = [
    `libc6 (>= ${tree.glibc})`,
    'libstdc++6',
    tree.needsLibatomic && 'libatomic1',
    !tree.carriesNode && `nodejs (${manifest.engines.node.replace('>=', '>= ')})`,
  ];
  const node = tree.carriesNode ? ` It carries its own Node.js ${process.versions.node}.` : '';
  return `Package: ${manifest.name}
Version: ${manifest.version}
Architecture: ${architecture}
Maintainer: ${DEBFULLNAME} <${DEBEMAIL}>
Installed-Size: ${Number.parseInt(run('du', ['-sk', '--apparent-size', root]), 10)}
Depends: ${depends.filter(Boolean).join(', ')}
Recommends: fuse3
Suggests: libgssapi-krb5-2, libibverbs1, librdmacm1, ibverbs-providers, libfuse2
Section: net
Priority: optional
Description: ${SUMMARY}
${`${DESCRIPTION}${node}`.replace(/^$/gm, '.').replace(/^/gm, ' ')}
`;
}

/** For `dpkg --verify`. */
function md5sums(root) {
  return filesIn(root)
    .filter((path) => lstatSync(join(root, path)).isFile())
    .map(
      (path) =>
        `${createHash('md5')
          .update(readFileSync(join(root, path)))
          .digest('hex')}  ${path}\n`,
    )
    .join('');
}

function pack({ tree, scratch: root, output, level }) {
  layOutSystem(tree, root);
  const architecture = run('dpkg', ['--print-architecture']);
  const files = { control: control(tree, root, architecture), md5sums: md5sums(root) };
  for (const [name, text] of Object.entries(files)) write(join(root, 'DEBIAN', name), text);
  const script = (name, action, lines) =>
    write(join(root, 'DEBIAN', name), `#!/bin/sh\n[ "$1" = ${action} ] || exit 0\n${lines}\n`, 0o755);
  script('postinst', 'configure', AFTER_INSTALL);
  script('postrm', 'remove', AFTER_REMOVAL);
  const path = join(output, `${manifest.name}_${manifest.version}_${architecture}.deb`);
  run('dpkg-deb', ['--root-owner-group', '-Zgzip', `-z${level}`, '--build', root, path]);
  return path;
}

export const deb = { tool: 'dpkg-deb', toolPackage: 'dpkg', pack };
