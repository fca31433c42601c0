// What `npm run package` makes. test/packages/clean-debian.js installs it on a system that has nothing else.
import { existsSync, readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { commandNames, manualPath } from '../../../src/cli/package-files.ts';
import { installNode } from '../../support/conda.js';
import { projectRoot, run, startGanesha, temporaryDirectory } from '../../support/index.js';
import { onScratchSystem } from './scratch-system.ts';

let server: Awaited<ReturnType<typeof startGanesha>>;
const packages = temporaryDirectory('packages');
const build = `${projectRoot}/packaging/build.js`;
const manifest = JSON.parse(readFileSync(`${projectRoot}/package.json`, 'utf8'));

beforeAll(async () => {
  server = await startGanesha();
  await run(`umask 077; node ${build} --level 1 ${packages}`);
});

const withoutNode = (script: string) =>
  onScratchSystem(
    server,
    `while path=$(type -P node); do rm "$path" || mount --bind /dev/null "$path"; done\n${script}`,
  );

test('each of the three has its checksum', async () => {
  const { stdout } = await run('sha256sum --check SHA256SUMS', { cwd: packages });
  expect(stdout).toMatch(/^\S+\.deb: OK\n\S+\.rpm: OK\n\S+\.tar\.gz: OK\n$/);
});

test('the .deb brings the helpers, manuals, completion and sound units, and goes without a trace', async () => {
  const { stdout } = await withoutNode(
    `dpkg --log /dev/null --no-triggers --force-unsafe-io --install ${packages}/*.deb >&2; dpkg --verify nfs41-mount
     copy_a_file mount -t nfs41; copy_a_file mount -t fuse.nfs41; copy_a_file nfs41-mount -o driver=fuse-native
     for command in ${commandNames().join(' ')}; do
       $command --help >/dev/null; test -s /usr/share/bash-completion/completions/$command
     done
     for page in ${commandNames().map(manualPath).join(' ')} man8/mount.fuse.nfs41.8; do
       LC_ALL=C.UTF-8 man --warnings=w -l /usr/share/man/$page.gz 2>&1 >/dev/null
     done
     systemd-analyze verify nfs41-flush.service nfs41-mount@srv-data.service nfs41-serve@srv.service /usr/share/doc/nfs41-mount/examples/*mount 2>&1
     XDG_RUNTIME_DIR=$PWD systemd-analyze --user verify nfs41-mount@home-ann-nas.service 2>&1
     printf 'x:/ /x nfs41 _netdev\\nx:/ /y fuse.nfs41 defaults\\n' >/etc/fstab; mount -fa 2>&1
     nfs41ctl setup 2>&1 || true
     dpkg --log /dev/null --no-triggers --purge nfs41-mount >&2; find upper/usr upper/etc -name '*nfs41*'`,
  );
  expect(stdout).toMatch(
    /^nfs41-mount: would mount x:\/ on \/x.*\/y lacks _netdev.*\nnfs41ctl: [^\n]*need no setup[^\n]*\n$/s,
  );
  expect(existsSync('/usr/lib/nfs41-mount')).toBe(false);
});

test('the .tar.gz has one top directory, mounts from wherever it is unpacked, and can be set up', async () => {
  const { stdout } = await withoutNode(
    `place="$PWD/bin/it's #1 100%"; mkdir -p "$place"; tar -xf ${packages}/*.tar.gz -C "$place"; ls "$place"
     ln -s "$place"/*/bin/nfs41-mount link; copy_a_file env PATH=/nowhere NODE_OPTIONS=--of-another-node ./link
     "$place"/*/bin/nfs41ctl setup >/dev/null; copy_a_file env -i NODE_OPTIONS=--of-another-node /bin/mount -t fuse.nfs41
     systemd-analyze verify nfs41-flush.service nfs41-mount@srv-data.service 2>&1
     "$place"/*/bin/nfs41ctl setup --remove >/dev/null; find upper/usr upper/etc -name '*nfs41*'
     find "$place"/* ! -perm -o=r -o ! -type l -perm /go=w`,
  );
  expect(stdout).toBe(`nfs41-mount-${manifest.version}-linux-${process.arch}\n`);
});

test('what the .rpm holds mounts, has its licences, and is for this system alone', async () => {
  const { stdout } = await withoutNode(
    `rpm --dbpath $PWD/database --checksig ${packages}/*.rpm >&2
     rpm2cpio ${packages}/*.rpm | cpio --quiet -id; copy_a_file usr/sbin/mount.nfs41
     rpm --dbpath $PWD/database -qlp ${packages}/*.rpm; grep ^==== usr/share/doc/nfs41-mount/copyright`,
  );
  const lines = stdout.split('\n');
  const bundled = lines.flatMap((line) => /node_modules\/((@[^/]+\/)?[^@/][^/]*)$/.exec(line)?.[1] ?? []);
  expect(bundled).toEqual(expect.arrayContaining([...Object.keys(manifest.dependencies), 'fuse-native']));
  for (const name of [...bundled, 'Node.js']) expect(stdout).toContain(`==== ${name} `);
  expect(
    lines.filter((line) => /darwin|osx|win32|musl|electron|(?<![a-z])arm|browser|\.(so|o|cc?|h)$/.test(line)),
  ).toEqual([]);
});

test('a Node that needs its own libraries is refused, and npm run deb then depends on nodejs', async () => {
  const { env } = await installNode(20);
  const output = temporaryDirectory('packages');
  expect(await run(`node ${build} ${output}`, { env, check: false })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^package: \S+ needs lib.*; build with a Node from nodejs\.org.*\n$/),
  });
  const { stdout } = await run(`dpkg-deb --field "$(${projectRoot}/packaging/build-deb ${output})" Depends`, {
    env,
  });
  expect(stdout).toContain('nodejs (>= 20.10)');
});
