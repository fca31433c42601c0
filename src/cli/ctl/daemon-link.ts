// Reaches the daemon of a mount through the extended attributes of any path on it.

import { setTimeout as sleep } from 'node:timers/promises';
import { attempt } from '../../base/attempt.ts';
import { oneLine } from '../../base/byte-string.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { getXattr, setXattr } from '../../sys/files/xattr.ts';
import { CONTROL_PREFIX } from '../../vfs/control/arguments.ts';
import type { JobReport } from '../../vfs/control/jobs.ts';

/** XATTR_NAME_MAX. */
const LONGEST_NAME = 255;
const SHORTEST_POLL = 5;
const LONGEST_POLL = 200;

const NOT_OURS = ['is not on an nfs41 mount', 'list those with nfs41ctl status'] as const;
const DEAD = ['is on a mount whose daemon has ended', 'mount it again'] as const;
const UNREACHABLE: Readonly<Record<string, readonly [cause: string, remedy: string]>> = {
  ENOTSUP: NOT_OURS,
  ENODATA: NOT_OURS,
  ENOTCONN: DEAD,
  ECONNABORTED: DEAD,
  EACCES: ['is closed to this user', 'run it as the user who mounted, or one who may reach the path'],
  ENOENT: ['does not exist', 'check the path; a file to initialize must be made first'],
};

/** For failures on the server, which come as a bare status. */
const SERVER_REMEDIES: Readonly<Record<string, string>> = {
  ENOSPC: 'free some space on the server',
  EDQUOT: 'free some space on the server, or raise the quota',
  EACCES: "check the file's mode and the server's export",
  EROFS: 'export it writable',
  EFBIG: 'choose a smaller range',
  ESTALE: 'the file is gone; check the path',
};

export class DaemonLink {
  private readonly path: string | Buffer;
  private readonly shown: string;

  /** Throws unless `path` is on a mount of ours. */
  constructor(path: string | Buffer) {
    this.path = path;
    this.shown = oneLine(path.toString());
    this.requireDaemon();
  }

  ask<Reply>(command: string, text = ''): Reply {
    const name = text === '' ? command : `${command}:${text}`;
    try {
      if (CONTROL_PREFIX.length + Buffer.byteLength(name) <= LONGEST_NAME) return this.get(name);
      setXattr(this.path, CONTROL_PREFIX + command, Buffer.from(text));
      return this.get('job');
    } catch (error) {
      if (!(error instanceof ErrnoError)) throw error;
      const refusal = attempt(() => this.get<{ message?: string }>('error').message);
      // The mount may have gone since the last call.
      if (refusal === undefined) this.requireDaemon();
      const unknown =
        error.code === 'ENODATA' && `the mount's daemon is too old for ${command}; mount it again`;
      throw this.failure(error.code, refusal ?? (unknown || error.message));
    }
  }

  /** Polls a job until it has ended or `watch` has seen enough. Throws if it failed. */
  async follow(started: JobReport, watch: (report: JobReport) => 'enough' | undefined): Promise<JobReport> {
    let report = started;
    for (let pause = SHORTEST_POLL; report.state === 'running'; pause = Math.min(2 * pause, LONGEST_POLL)) {
      if (watch(report) === 'enough') break;
      await sleep(pause);
      report = this.ask('job', String(report.id));
    }
    if (report.state === 'failed') throw this.failure(report.errno ?? 'EIO', report.message ?? '');
    return report;
  }

  private requireDaemon(): void {
    try {
      this.get('version');
    } catch (error) {
      const code = error instanceof ErrnoError ? error.code : 'ENOTSUP';
      const [cause, remedy] = UNREACHABLE[code] ?? [
        `cannot be reached (${messageOf(error)})`,
        'check the path',
      ];
      throw new RemedyError(code, `${this.shown} ${cause}`, remedy);
    }
  }

  private get<Reply>(name: string): Reply {
    return JSON.parse(getXattr(this.path, CONTROL_PREFIX + name).toString());
  }

  private failure(code: string, words: string): Error {
    const remedy = SERVER_REMEDIES[code] ?? "see nfs41ctl status and the daemon's log";
    return new Error(`${this.shown}: ${words.includes('; ') ? words : `${words}; ${remedy}`}`);
  }
}
