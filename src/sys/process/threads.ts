import { existsSync } from 'node:fs';

/** False only for two threads that are known to be of different processes. */
export function mayShareProcess(first: number | undefined, second: number): boolean {
  if (first === undefined) return false;
  if (first === second || existsSync(`/proc/${second}/task/${first}`)) return true;
  return !existsSync(`/proc/${first}`) || !existsSync(`/proc/${second}`);
}
