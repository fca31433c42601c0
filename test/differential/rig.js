// A server, the mounts A and B behind a proxy each, a local directory that is their twin, and the users' processes.
import { join } from 'node:path';
import { mount, run, startProxy, temporaryDirectory, users } from '../support/index.js';
import { startAgent } from './agent.js';
import { Pair } from './comparison.js';
import { Interference } from './interference.js';

export const TEAM = 1600;
export const USERS = {
  root: { uid: 0, gid: 0, groups: [] },
  alice: { ...users.alice, groups: [TEAM] },
  bob: { ...users.bob, groups: [TEAM] },
};
/** Both mounts use these files. Each also has a tree of its own name, in which only it makes changes. */
export const SHARED_FILES = ['shared/x', 'shared/y', 'shared/z'];
const LAYOUT = `umask 0; mkdir -p shared {A,B}/{d/d,e}; touch ${SHARED_FILES.join(' ')} {A,B}/{f,d/f,d/g,e/f}`;

async function startSide(name, server, twin, settings) {
  const proxy = await startProxy(server);
  const side = { name, proxy, options: settings.options, interference: new Interference(proxy) };
  side.mounted = await mount(proxy, { ...settings, deadline: 3_600_000 });
  side.path = (path) => new Pair(path, join(side.mounted.path, path), join(twin, path));
  side.actors = Object.entries(USERS).map(([user, identity]) => ({
    name: `${name} ${user}`,
    side,
    call: startAgent(identity),
  }));
  [side.root] = side.actors;
  return side;
}

/** `options` has the mount options of A and of B, and `program` may replace the mount command. */
export async function startRig(startServer, options, program) {
  const server = await startServer();
  const twin = temporaryDirectory('twin');
  await Promise.all([server.directory, twin].map((cwd) => run(LAYOUT, { cwd })));
  const sides = await Promise.all(
    ['A', 'B'].map((name, index) => startSide(name, server, twin, { options: options[index], program })),
  );
  [sides[0].other, sides[1].other] = [sides[1], sides[0]];
  return { server, twin, sides };
}
