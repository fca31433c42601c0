import { projectRoot, run, temporaryDirectory } from '../../support/index.js';

interface Server {
  readonly port: number;
  readonly source: string;
  readonly directory: string;
}

/**
 * Runs `script` where /usr, /etc and /var/lib/dpkg may be written without touching this machine's.
 * In it, `copy_a_file COMMAND...` mounts the server with that command, and checks a write on the server's disk.
 */
export function onScratchSystem(server: Server, script: string, env = {}) {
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
  return run(['unshare', '--mount', 'bash', '-euo', 'pipefail', '-c', `${prelude}\n${script}`], { env });
}
