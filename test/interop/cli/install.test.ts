import { existsSync, readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { projectRoot, run, startGanesha, temporaryDirectory } from '../../support/index.js';

let server: Awaited<ReturnType<typeof startGanesha>>;
const copy = temporaryDirectory('checkout');
const packages = temporaryDirectory('packages');
/** npm's own variables would tie the installs to the checkout that runs this test. */
const env = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package|lifecycle|config_(local_prefix|prefix|global_prefix))/.test(name))
    .map((name) => [name, undefined]),
);
const NO_COMPILER = { CC: 'false', CXX: 'false', MAKE: 'false' };

beforeAll(async () => {
  server = await startGanesha();
  // Packing builds, so it is done in a copy, away from the dist/ that other tests run.
  await run(
    `git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT - | tar -xC ${copy}
     cd ${copy}; git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm copy
     cp -a ${projectRoot}/node_modules .
     npm pack --silent --pack-destination ${packages}; packaging/build-deb ${packages}`,
    { cwd: projectRoot, env },
  );
});

/** Runs `script` where /usr, /etc and /var/lib/dpkg may be written without touching this machine's. */
function onScratchSystem(script: string) {
  const scratch = temporaryDirectory('system');
  const prelude = `mount -t tmpfs none ${scratch}; cd ${scratch}; mkdir mnt
    for directory in /usr /etc /var/lib/dpkg; do
      mkdir -p upper$directory work$directory
      mount -t overlay none -o lowerdir=$directory,upperdir=upper$directory,workdir=work$directory $directory
    done
    copy_a_file() {
      "$@" -o port=${server.port},retry=0 ${server.source} mnt
      trap 'umount -l mnt' EXIT
      cp ${projectRoot}/package-lock.json mnt/copy; cmp ${projectRoot}/package-lock.json ${server.directory}/copy; rm mnt/copy
      trap - EXIT; umount mnt
    }`;
  return run(['unshare', '--mount', 'bash', '-euo', 'pipefail', '-c', `${prelude}\n${script}`], {
    env: { ...env, ...NO_COMPILER },
  });
}

const npmInstall = 'npm install --prefer-offline --no-audit --no-fund --loglevel=error';

test.each(['', '--ignore-scripts', '--omit=optional'])(
  'the tarball installs globally with no compiler and mounts %s',
  async (flag) => {
    const { stdout } = await onScratchSystem(
      `${npmInstall} --global --prefix "$PWD/it's 100%" ${flag} ${packages}/*.tgz >&2
     PATH="$PWD/it's 100%/bin:$PATH"
     copy_a_file nfs41-mount
     nfs41ctl setup >wrote; copy_a_file env -i /bin/mount -t nfs41
     man -w nfs41-mount; systemd-analyze verify nfs41-flush.service nfs41-mount@srv-data.service nfs41-serve@srv.service 2>&1
     nfs41ctl setup --remove | sed s/^removed/wrote/ | cmp - wrote; test ! -e /sbin/mount.nfs41`,
    );
    expect(stdout).toMatch(/^\/usr\/local\/(share\/)?man\/man8\/nfs41-mount\.8\n$/);
  },
);

test.each([
  ['into a project, with --omit=optional', `--omit=optional ${packages}/*.tgz`],
  ['from a git URL', `git+file://${copy}`],
])('an install %s mounts', async (_, words) => {
  const { stdout } = await onScratchSystem(
    `echo {} >package.json; ${npmInstall} ${words} >&2
     copy_a_file node_modules/.bin/nfs41-mount; node_modules/.bin/nfs41-mount --version`,
  );
  expect(stdout.trim()).toBe(JSON.parse(readFileSync(`${projectRoot}/package.json`, 'utf8')).version);
});

test('a global install from a git URL says what npm needs, and leaves no broken link', async () => {
  const { stdout } = await onScratchSystem(
    `! ${npmInstall} --global --prefix $PWD/global git+file://${copy} 2>&1; test ! -L global/lib/node_modules/nfs41-mount`,
  );
  expect(stdout).toContain('add --install-links');
});

test('the Debian package brings the helper, manuals, completion and sound units, and goes without a trace', async () => {
  const { stdout } = await onScratchSystem(
    `dpkg --log /dev/null --no-triggers --ignore-depends=nodejs --force-unsafe-io --install ${packages}/*.deb >&2
     copy_a_file mount -t nfs41; copy_a_file nfs41-mount -o driver=fuse-native
     for command in nfs41-mount nfs41ctl nfs41-serve; do
       $command --help >/dev/null; LC_ALL=C.UTF-8 man --warnings=w -l /usr/share/man/man8/$command.8.gz 2>&1 >/dev/null
     done
     systemd-analyze verify nfs41-flush.service nfs41-mount@srv-data.service nfs41-serve@srv.service /usr/share/doc/nfs41-mount/examples/*mount 2>&1
     XDG_RUNTIME_DIR=$PWD systemd-analyze --user verify nfs41-mount@home-ann-nas.service 2>&1
     printf 'x:/ /x nfs41 _netdev\\n' >/etc/fstab; mount -fa 2>&1
     nfs41ctl setup 2>&1 || true
     dpkg --log /dev/null --no-triggers --purge nfs41-mount >&2; find upper/usr upper/etc -name '*nfs41*'`,
  );
  expect(stdout).toMatch(
    /^nfs41-mount: would mount x:\/ on \/x.*\nnfs41ctl: .*the Debian package needs no setup.*\n$/,
  );
  expect(existsSync('/usr/lib/nfs41-mount')).toBe(false);
});
