// `node test/packages/clean-debian.js [ROOT]`, as root after `npm run package`: tries the packages on a Debian 12
// that has no Node. debootstrap makes ROOT once, from this machine's Debian source, and no run changes it.
import { existsSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { cleanUp, projectRoot, run, startGanesha, temporaryDirectory } from '../support/index.js';

const root = resolve(process.argv[2] ?? '/var/cache/nfs-debian12');
const packages = `${projectRoot}/build/packages`;

async function bootstrap() {
  console.log(`Making ${root}`);
  await run(
    `command -v debootstrap >/dev/null || { echo 'debootstrap is missing; install it' >&2; exit 1; }
     source=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
     debootstrap --variant=minbase bookworm "$ROOT" "\${source:?apt knows no Debian 12; run apt-get update}"`,
    { env: { ROOT: root }, timeout: 1_800_000 },
  );
}

/** Runs `script` in an overlay on the root. `write_through DIRECTORY` checks a mount against the server's disk. */
async function inRoot(server, title, script) {
  const scratch = temporaryDirectory('debian');
  writeFileSync(
    `${scratch}/script`,
    `! command -v node nodejs || exit 1
     write_through() {
       test "$(findmnt -no FSTYPE "$1")" = fuse.nfs41
       cp /bin/bash "$1/copy"; cmp /bin/bash /export/copy; rm "$1/copy"; umount "$1"
     }
     ${script}`,
  );
  const enter = `mkdir layers; mount -t tmpfs none layers; cd layers; mkdir upper work root
    mount -t overlay none -o "lowerdir=$ROOT,upperdir=upper,workdir=work" root; cd root; mkdir packages export
    mount --bind -o ro "$PACKAGES" packages; mount --bind ${server.directory} export
    mount --rbind /dev dev; mount -t proc proc proc; cp ../../script .
    exec env -i PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive chroot . bash -euo pipefail /script`;
  // The daemons end with the PID namespace, also after a failure.
  const namespaces = ['unshare', '--mount', '--pid', '--fork', '--kill-child'];
  await run([...namespaces, 'bash', '-ec', enter], { cwd: scratch, env: { ROOT: root, PACKAGES: packages } });
  console.log(`ok: ${title}`);
}

try {
  if (!existsSync(`${packages}/SHA256SUMS`)) throw new Error('there are no packages; run npm run package');
  // debootstrap removes this directory when it is done.
  if (!existsSync(`${root}/etc/debian_version`) || existsSync(`${root}/debootstrap`)) await bootstrap();
  const server = await startGanesha();
  const options = `port=${server.port},retry=0`;
  await inRoot(
    server,
    'the .deb installs, mounts from fstab under both types, and leaves no trace',
    `for type in nfs41 fuse.nfs41; do
       mkdir /srv/$type; echo "${server.source} /srv/$type $type ${options},_netdev 0 0"
     done >/etc/fstab
     # What apt, dpkg and mount keep for themselves is no part of the package.
     state() {
       find / -xdev -regextype egrep -regex '/run|/var/(log|cache|lib/apt|lib/dpkg/.*-old)' -prune -o \\
         -type f -exec md5sum {} + -o -printf '%p %m %l\\n' | sort
     }
     apt-get purge -y >/dev/null; before=$(state)
     apt-get install -y --no-install-recommends /packages/*.deb; dpkg --verify nfs41-mount
     mount -a; write_through /srv/nfs41; write_through /srv/fuse.nfs41
     apt-get purge -y nfs41-mount; diff <(echo "$before") <(state) >&2`,
  );
  await inRoot(
    server,
    'the .tar.gz mounts from where it is unpacked',
    `mkdir '/home/any where'; cd '/home/any where'; tar -xf /packages/*.tar.gz
     */bin/nfs41-mount -o ${options} ${server.source} /mnt; */bin/nfs41ctl status /mnt; write_through /mnt`,
  );
  await run(`rpm -qlp "$PACKAGES"/*.rpm; mkdir rpm; cd rpm; rpm2cpio "$PACKAGES"/*.rpm | cpio -id`, {
    cwd: server.directory,
    env: { PACKAGES: packages },
  });
  await inRoot(
    server,
    'rpm lists and unpacks the .rpm, and what it holds mounts',
    `cp -a /export/rpm/. /; mount -t nfs41 -o ${options} ${server.source} /mnt; write_through /mnt`,
  );
} catch (error) {
  console.error(`clean-debian: ${error.message}`);
  process.exitCode = 1;
} finally {
  await cleanUp();
}
