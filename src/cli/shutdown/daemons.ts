// The mount daemons that run on this machine, as /proc shows them.

import { readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';

/** Each daemon gives itself this name before it mounts. */
export const DAEMON_NAME = 'nfs41-mount';

/** Where systemd's hierarchy is mounted, by the start of its line in /proc/PID/cgroup. */
const HIERARCHIES: readonly (readonly [line: RegExp, mountPoint: string])[] = [
  [/^0::(.*)/m, '/sys/fs/cgroup'],
  [/^0::(.*)/m, '/sys/fs/cgroup/unified'],
  [/^\d+:name=systemd:(.*)/m, '/sys/fs/cgroup/systemd'],
];

/** Empty once the process has gone. */
function procFile(pid: number, name: string): string {
  return attempt(() => readFileSync(`/proc/${pid}/${name}`, 'utf8')) ?? '';
}

function pidNamespace(pid: number): string | undefined {
  return attempt(() => readlinkSync(`/proc/${pid}/ns/pid`));
}

export function isLiveDaemon(pid: number): boolean {
  const stat = procFile(pid, 'stat');
  return stat.startsWith(`${pid} (${DAEMON_NAME}) `) && !stat.includes(') Z ');
}

/** A container's daemons are left to whatever stops the container. */
export function findDaemons(): number[] {
  const ours = pidNamespace(process.pid);
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid > 0 && pid !== process.pid && isLiveDaemon(pid) && pidNamespace(pid) === ours);
}

/** Such a daemon has its stop timeout extended for as long as it flushes. */
export function isSystemService(pid: number): boolean {
  return /:\/system\.slice\/[^/]+\/nfs41-mount@[^/]+\.service$/m.test(procFile(pid, 'cgroup'));
}

export function runsInUnit(unit: string): boolean {
  return procFile(process.pid, 'cgroup').includes(`/${unit}\n`);
}

/** Moves a process into our control group, where the stop timeout of its old unit cannot kill it. */
export function adopt(pid: number): boolean {
  const ours = procFile(process.pid, 'cgroup');
  let moved = false;
  for (const [line, mountPoint] of HIERARCHIES) {
    const group = line.exec(ours)?.[1];
    if (group === undefined) continue;
    try {
      writeFileSync(`${mountPoint}${group}/cgroup.procs`, String(pid), { flag: 'r+' });
      moved = true;
    } catch {
      // No machine has all three.
    }
  }
  return moved;
}
