// The .rpm. It names libraries by soname, since the packages that hold them differ between distributions.
import { basename, join } from 'node:path';
import { copy, DESCRIPTION, filesIn, manifest, run, SUMMARY, write } from '../project.js';
import { AFTER_INSTALL, AFTER_REMOVAL, DOCUMENTS, HOME, layOutSystem, SETTINGS } from '../tree/layout.js';

/** Only directories of its own belong to the package. */
function fileList(root) {
  const licence = `usr/${DOCUMENTS}/copyright`;
  const markOf = (path) =>
    path === licence ? '%license ' : path.startsWith('usr/share/doc/') ? '%doc ' : '';
  const directories = [SETTINGS, `usr/${DOCUMENTS}`, `usr/${DOCUMENTS}/examples`];
  return [
    `/${HOME}`,
    ...directories.map((path) => `%dir /${path}`),
    ...filesIn(root)
      .filter((path) => !path.startsWith(`${HOME}/`))
      .map((path) => `${markOf(path)}/${path}`),
  ].join('\n');
}

function spec(tree, root, level) {
  const libraries = [`libc.so.6(GLIBC_${tree.glibc})`, 'libstdc++.so.6()'];
  if (tree.needsLibatomic) libraries.push('libatomic.so.1()');
  return `# The files go in as they are: nothing is stripped, and no first line is rewritten.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _binary_payload w${level}.gzdio
%global _binary_filedigest_algorithm 8
%global _buildhost localhost

Name: ${manifest.name}
Version: ${manifest.version.replaceAll('-', '~')}
Release: 1
Summary: ${SUMMARY}
License: ${[...new Set(tree.licences.map(({ id }) => id))].join(' AND ')}
AutoReqProv: no
Requires: /bin/sh, ${libraries.map((name) => `${name}(64bit)`).join(', ')}
Recommends: fuse3
Suggests: krb5-libs, libibverbs, librdmacm, fuse-libs
Provides: bundled(nodejs) = ${process.versions.node}

%description
${DESCRIPTION} It carries its own Node.js ${process.versions.node}.

%install
mkdir -p "$RPM_BUILD_ROOT"
cp -al "$STAGED_ROOT/." "$RPM_BUILD_ROOT"

%post
${AFTER_INSTALL}

%postun
# An upgrade runs this too, with the number of versions that stay.
[ "$1" = 0 ] || exit 0
${AFTER_REMOVAL}

%files
%defattr(-,root,root,-)
${fileList(root)}
`;
}

function pack({ tree, scratch, output, level }) {
  const [root, specFile, built] = ['root', 'spec', 'built'].map((name) => join(scratch, name));
  layOutSystem(tree, root);
  write(specFile, spec(tree, root, level));
  const places = { _topdir: scratch, _tmppath: scratch, _dbpath: join(scratch, 'database'), _rpmdir: built };
  const defines = Object.entries(places).flatMap(([name, path]) => ['--define', `${name} ${path}`]);
  run('rpmbuild', ['-bb', '--quiet', ...defines, specFile], { STAGED_ROOT: root });
  const [file] = filesIn(built);
  const path = join(output, basename(file));
  copy(join(built, file), path);
  return path;
}

export const rpm = { tool: 'rpmbuild', toolPackage: 'rpm (rpm-build on Fedora and SUSE)', pack };
