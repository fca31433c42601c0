// After the mount has gone: flushing, and ending the session, without waiting for ever on a silent server.
import { join } from 'node:path';
import type { Clock } from '../../base/clock.ts';
import { type Log, messageOf } from '../../base/log.ts';
import { deliveryCounts } from '../../sys/sockets/tcp-progress.ts';
import type { FileSystem } from '../../vfs/file-system.ts';

const POLL_INTERVAL = 100;
/** State that is left on the server goes when its lease runs out, so it is not worth a long wait. */
const STATE_SILENCE = 1000;
const STATE_LIMIT = 30_000;

export interface WindingDown {
  readonly fileSystem: Pick<FileSystem, 'shutDown' | 'unflushedPaths' | 'responding'>;
  readonly client: { close(): Promise<void>; abort(): Promise<void> };
  readonly mountPoint: string;
  readonly clock: Clock;
  readonly log: Log;
  /** For how long unflushed data waits for a silent server. While the server answers there is no limit. */
  readonly linger: number;
  /** Whether the user has asked again for the end. */
  hurried(): boolean;
}

/** Returns whether all data reached the server. Logs each file of which some did not. */
export async function windDown(how: WindingDown): Promise<boolean> {
  const { fileSystem, client, log } = how;
  const flushed = await finishes(how, fileSystem.shutDown());
  const lost = fileSystem.unflushedPaths();
  for (const path of lost.map((inside) => join(how.mountPoint, inside))) {
    log.error(`could not flush ${path}; its latest writes are not on the server, so write it again`);
  }
  const ended = flushed && (await finishes(how, client.close()));
  if (!flushed) await client.abort();
  if (!ended && !fileSystem.responding) {
    log.warning(
      "the session was not ended; the server drops this mount's opens and locks when their lease runs out",
    );
  }
  return lost.length === 0;
}

/**
 * On a slow link one WRITE can take longer than `linger`. The result says whether more of it has arrived.
 * Later connections do not count, or each replay to a frozen server would.
 */
function watchUpload(): () => boolean {
  const before = deliveryCounts();
  return () => {
    const grown = [...deliveryCounts()].filter(([socket, count]) => count > (before.get(socket) ?? count));
    for (const [socket, count] of grown) before.set(socket, count);
    return grown.length > 0;
  };
}

/** Waits for `work` while that is worth it, and returns whether it ended. */
export function finishes(how: WindingDown, work: Promise<void>): Promise<boolean> {
  const { fileSystem, clock, log } = how;
  let lastHeard = clock.now();
  let lastDirty = lastHeard;
  let takesData: (() => boolean) | undefined;
  return new Promise((resolve) => {
    let timer = clock.after(POLL_INTERVAL, poll);
    const end = (finished: boolean): void => {
      timer.cancel();
      resolve(finished);
    };
    function poll(): void {
      const now = clock.now();
      const dirty = fileSystem.unflushedPaths().length > 0;
      takesData = fileSystem.responding ? undefined : (takesData ?? watchUpload());
      if (takesData === undefined || (dirty && takesData())) lastHeard = now;
      if (dirty) lastDirty = now;
      const tooLong = now - lastHeard > (dirty ? how.linger : STATE_SILENCE) || now - lastDirty > STATE_LIMIT;
      if (tooLong || how.hurried()) end(false);
      else timer = clock.after(POLL_INTERVAL, poll);
    }
    work.then(
      () => end(true),
      (error: unknown) => {
        log.error(`while unmounting: ${messageOf(error)}`);
        end(true);
      },
    );
  });
}
