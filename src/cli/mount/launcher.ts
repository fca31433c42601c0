// Starts the daemon, and stays until the mount is usable or has failed.
import { type ChildProcessByStdio, type StdioOptions, spawn } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { RemedyError } from '../../base/errors.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import type { MountRequest } from './request.ts';

/** The daemon writes this to its standard error when the launcher may leave. No log line can hold it. */
export const LAUNCHER_MAY_LEAVE = '\0';

const DAEMON = fileURLToPath(new URL('./daemon-main.js', import.meta.url));

/**
 * Returns the exit status. The daemon gives up if its standard input ends first. It stays in our
 * process group until it has mounted: autofs makes every other group wait at an automount point.
 */
export function launchDaemon({
  source,
  mountPoint,
  descriptor,
  optionText,
  options,
  verbose,
}: MountRequest): Promise<number> {
  const words = [DAEMON, source.text, mountPoint, optionText, ...(verbose ? ['-v'] : [])];
  // With this set, Node parses every root certificate as it starts, which only TLS has a use for.
  const env =
    options.transportSecurity === 'none' ? { ...process.env, NODE_EXTRA_CA_CERTS: undefined } : process.env;
  const stdio: StdioOptions = ['pipe', 'ignore', 'pipe'];
  if (descriptor !== undefined) stdio.push(...Array(descriptor - stdio.length).fill('ignore'), descriptor);
  const daemon = spawn(process.execPath, words, { env, stdio }) as ChildProcessByStdio<
    Writable,
    null,
    Readable
  >;
  return new Promise((resolve, reject) => {
    daemon.stderr.setEncoding('utf8').on('data', (text: string) => {
      const [lines = '', afterwards] = text.split(LAUNCHER_MAY_LEAVE);
      process.stderr.write(lines);
      if (afterwards === undefined) return;
      daemon.stdin.destroy();
      daemon.stderr.destroy();
      daemon.unref();
      resolve(0);
    });
    daemon.on('error', (error) => {
      reject(
        new RemedyError(
          'EAGAIN',
          `cannot start the daemon: ${error.message}`,
          'check the limits on processes',
        ),
      );
    });
    daemon.on('close', (_, signal) => {
      if (signal === null) resolve(EXIT_MOUNT_FAILED);
      else
        reject(new RemedyError('EINTR', `the daemon was ended by ${signal}`, 'see dmesg, and mount again'));
    });
  });
}
