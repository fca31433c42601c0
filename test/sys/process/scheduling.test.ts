import { expect, test } from 'vitest';
import { projectRoot, run } from '../../support/index.js';

const [OTHER, BATCH, IDLE] = [0, 3, 5];
const program = `import { readdirSync, readFileSync } from 'node:fs';
  import { deferOtherThreads } from '${projectRoot}/dist/sys/process/scheduling.js';
  deferOtherThreads();
  const threads = readdirSync('/proc/self/task').map((id) => {
    const fields = readFileSync('/proc/self/task/' + id + '/stat', 'utf8').split(') ')[1].split(' ');
    return { main: Number(id) === process.pid, nice: Number(fields[16]), policy: Number(fields[38]) };
  });
  console.log(JSON.stringify(threads));`;

test.each([
  ['step back, and keep their nice value', [], OTHER, BATCH],
  ["keep an administrator's policy", ['chrt', '--idle', '0'], IDLE, IDLE],
])('the other threads %s', async (_, prefix, ofMain, ofOthers) => {
  const words = ['nice', '-n', '39', ...prefix, process.execPath, '--input-type=module', '-e', program];
  const threads = JSON.parse((await run(words)).stdout);
  expect(threads.length).toBeGreaterThan(1);
  expect(threads).toEqual(threads.map(({ main }) => ({ main, nice: 19, policy: main ? ofMain : ofOthers })));
});
