// nfs41ctl restart, and the remount that is a restart with other options.
import { randomBytes } from 'node:crypto';
import type { Remounting, Restarted } from '../../vfs/control/reports.ts';
import { DaemonLink } from './daemon-link.ts';

/** Of the name of an extended attribute, which is all that can be sent to a read-only mount. */
const PIECE = 180;

/** A successor gets the unanswered command again. The token tells it that this is no second one. */
export class RestartCommand {
  private readonly link: DaemonLink;
  private readonly token = randomBytes(8).toString('hex');

  constructor(path: string) {
    this.link = new DaemonLink(path);
  }

  /** Throws unless the daemon can take them. */
  propose(options: string): Remounting {
    const text = Buffer.from(options).toString('base64url');
    for (let at = 0; at < text.length; at += PIECE)
      this.link.ask('remount', `${this.token},${at},${text.slice(at, at + PIECE)}`);
    return this.link.ask('remount', this.token);
  }

  run(remounts: boolean): Restarted {
    return this.link.ask('restart', remounts ? `${this.token},remount` : this.token);
  }
}

export function restart(path: string): void {
  process.stdout.write(
    `the mount is now served by process ${new RestartCommand(path).run(false).daemonPid}\n`,
  );
}
