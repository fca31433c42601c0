import { expect } from 'vitest';
import { mount, startProxy } from '../support/index.js';
import { holderOn } from './rig.ts';
import { killDaemon } from './storm.js';

/** For a server that grants write delegations. */
export async function killDuringRecall(server) {
  const proxy = await startProxy(server);
  const [mounted, other] = await Promise.all([mount(proxy), mount(server)]);
  const [call, rival] = [holderOn(mounted), holderOn(other)];
  await call(
    `kept.file = fs.openSync('f', 'w+'); calls.lock(kept.file, 'write', 0, 3); fs.writeSync(kept.file, 'mine')`,
  );
  expect(proxy.count('LOCK')).toBe(0);
  const lock = proxy.hold('LOCK', 'reply');
  const seen = rival(
    `const file = fs.openSync('f', 'r+'); return [fs.readFileSync(file, 'utf8'), calls.testLock(file, 'write')]`,
  );
  await lock.arrived;
  await killDaemon(mounted);
  lock.release();
  expect(await seen).toEqual(['mine', ['write', 0, 3]]);
}
