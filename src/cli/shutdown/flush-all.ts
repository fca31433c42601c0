// What nfs41-flush.service runs at shutdown, while it holds the network up. A busy mount cannot be
// unmounted, and `umount` does not wait for the daemon, so no mount unit can do this.
import { spawnSync } from 'node:child_process';
import { type Clock, sleep } from '../../base/clock.ts';
import type { Log } from '../../base/log.ts';
import { UsageError } from '../usage-error.ts';
import { adopt, findDaemons, isLiveDaemon, isSystemService, runsInUnit } from './daemons.ts';
import { FLUSH_UNIT } from './unit.ts';

const POLL_INTERVAL = 500;

/** Ends every daemon, after the programs that may still write, and resolves when all have flushed. */
export async function flushAll(clock: Clock, log: Log): Promise<void> {
  if (!runsInUnit(FLUSH_UNIT)) throw new UsageError(`--flush-all is for ${FLUSH_UNIT} alone`, 'use umount');
  const seen = new Set<number>();
  const gather = (): number[] => {
    const daemons = findDaemons();
    for (const pid of daemons.filter((each) => !seen.has(each))) {
      seen.add(pid);
      if (!isSystemService(pid) && !adopt(pid) && isLiveDaemon(pid))
        log.warning(`cannot move process ${pid} out of its unit, whose stop timeout may cut its flush short`);
    }
    return daemons;
  };

  // Two polls that agree, since one can fall between the end of a job and the start of the next.
  for (let before: string | undefined; gather().length > 0; await sleep(clock, POLL_INTERVAL)) {
    const jobs = otherJobs();
    if (jobs === before && !/ stop +running/.test(jobs)) break;
    before = jobs;
  }

  for (let daemons = gather(); daemons.length > 0; daemons = gather()) {
    log.info(`waiting for the daemons to flush and end: process ${daemons.join(', ')}`);
    for (const pid of daemons) askToEnd(pid);
    while (daemons.some(isLiveDaemon)) await sleep(clock, POLL_INTERVAL);
  }
}

/** Once none of them is stopping a unit, all that can stop ahead of the network has done so. */
function otherJobs(): string {
  const { stdout } = spawnSync('systemctl', ['list-jobs', '--no-legend', '--full'], { encoding: 'utf8' });
  return (stdout ?? '')
    .split('\n')
    .filter((line) => !line.includes(` ${FLUSH_UNIT} `))
    .join('\n');
}

function askToEnd(pid: number): void {
  try {
    // A second SIGTERM would make one that is flushing already give up.
    process.kill(pid, 'SIGHUP');
    process.kill(pid, 'SIGCONT');
  } catch {
    // It has just ended.
  }
}
