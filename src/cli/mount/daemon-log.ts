// Where a daemon's log goes once it has no terminal.
import { openSync, writeSync } from 'node:fs';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { sendDatagram } from '../../sys/sockets/unix-datagram.ts';
import { type LogWriter, PRIORITY } from '../stream-log.ts';

const FACILITY_DAEMON = 3;

/** The journal listens on /dev/log too. Each line names its mount, since all mounts share one log. */
export function syslogWriter(mountPoint: string): LogWriter {
  let dropped = 0;
  const send = (priority: number, line: string): boolean => {
    const about = line.includes(mountPoint) ? '' : `${mountPoint}: `;
    return sendDatagram(
      '/dev/log',
      `<${FACILITY_DAEMON * 8 + priority}>nfs41-mount[${process.pid}]: ${about}${line}`,
    );
  };
  return (level, line) => {
    if (dropped > 0 && send(PRIORITY.warning, `${dropped} lines were not taken by the log`)) dropped = 0;
    if (!send(PRIORITY[level], line)) dropped++;
  };
}

/** The file is opened before the mount is made, so that it can never lie on the mount itself. */
export function openLog(path: string): number {
  try {
    return openSync(path, 'a', 0o600);
  } catch (error) {
    throw new RemedyError(
      'EIO',
      `cannot open the log (${messageOf(error)})`,
      'give logfile= a file that you may write',
    );
  }
}

export function fileWriter(descriptor: number): LogWriter {
  return (level, line) => {
    try {
      writeSync(descriptor, `${new Date().toISOString()} ${level}: ${line}\n`);
    } catch {
      // A full disk under the log must not take the mount down.
    }
  };
}
