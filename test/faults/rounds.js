// Usage: rounds.js COUNT [alarms]. Changes the current directory in ways that fail, or show, if a call runs twice.
import fs from 'node:fs';
import koffi from 'koffi';

const [count, alarms] = process.argv.slice(2);
const [SIGALRM, ITIMER_REAL] = [14, 0];
const libc = koffi.load(null);
const setitimer = libc.func('int setitimer(int, void *, void *)');
let signals = 0;
if (alarms) {
  process.on('SIGALRM', () => signals++);
  libc.func('int siginterrupt(int, int)')(SIGALRM, 1);
  setitimer(ITIMER_REAL, BigInt64Array.of(0n, 1000n, 0n, 1000n), null);
}

for (let round = 0; round < Number(count); round++) {
  fs.mkdirSync(`${round}`);
  fs.closeSync(fs.openSync(`${round}/new`, 'wx'));
  fs.appendFileSync('log', `${round}\n`);
  fs.renameSync(`${round}/new`, `${round}/renamed`);
  fs.linkSync(`${round}/renamed`, `${round}/linked`);
  fs.unlinkSync(`${round}/renamed`);
}

setitimer(ITIMER_REAL, new BigInt64Array(4), null);
// Node runs signal handlers from its event loop, so that gets one whole turn first.
setImmediate(() => setImmediate(() => console.log(signals)));
