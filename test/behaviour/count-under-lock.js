// count-under-lock FILE TIMES fcntl|flock: adds 1 to the number in FILE so many times, through one
// descriptor and each time under a lock.
import fs from 'node:fs';
import { Flock, flock, lock } from './system-calls.js';
import { textAt } from './tools.js';

const [path, times, kind] = process.argv.slice(2);
const file = fs.openSync(path, 'r+');

for (let turn = 0; turn < Number(times); turn++) {
  if (kind === 'flock') flock(file, Flock.EXCLUSIVE);
  else lock(file, 'write', 0, 0, { wait: true });
  fs.writeSync(file, String(Number(textAt(file)) + 1), 0);
  if (kind === 'flock') flock(file, Flock.UNLOCK);
  else lock(file, 'unlock');
}
fs.closeSync(file);
