// node test/restart/rounds.js ganesha|knfsd|reference [RESTARTS [KILLS [MOUNT_OPTIONS]]]
// A long storm of restarts and kills, after `npm run build`. It needs root.
import { cleanUp, mount, startGanesha, startKnfsd, startReferenceServer } from '../support/index.js';
import { storm } from './storm.js';

const servers = { ganesha: startGanesha, knfsd: startKnfsd, reference: startReferenceServer };
const [name, restarts = 200, kills = 200, options = ''] = process.argv.slice(2);
if (!Object.hasOwn(servers, name)) {
  console.error(`name a server: ${Object.keys(servers).join(', ')}`);
  process.exit(1);
}

try {
  const server = await servers[name]();
  const settings = { options, deadline: 7_200_000 };
  const [mounted, other] = [await mount(server, settings), await mount(server, settings)];
  const progress = (left) => (left.restarts + left.kills) % 20 === 0 && console.log('left:', left);
  const figures = await storm(mounted, { other, restarts: Number(restarts), kills: Number(kills), progress });
  const status = JSON.parse(await mounted.ctl('status', '--json'));
  await Promise.all([mounted.unmount(), other.unmount()]);
  console.log(`${name}: ${status.restarts} restarts and kills went unnoticed`, figures);
  if (server.states) console.log(`state left on the server: ${(await server.states()).trim() || 'none'}`);
} finally {
  await cleanUp();
}
