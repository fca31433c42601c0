// What striping gains where each server's link is the limit. Only nfs41-serve stripes, so this does not run on Ganesha.
import { freePort, startStripedServer } from '../../test/support/index.js';
import { fio } from '../fio.js';
import { behindDelay, layOut, onMount } from '../rig.js';

const DATA_SERVERS = 4;
const LINK_MIB_PER_SECOND = 50;

export async function pnfs({ settings, progress }) {
  const limited = (server) => behindDelay(server, LINK_MIB_PER_SECOND, 0);
  const dataServers = [];
  while (dataServers.length < DATA_SERVERS) {
    const port = await freePort();
    dataServers.push(`${port}=${(await limited({ host: '127.0.0.1', port, path: '/' })).port}`);
  }
  const server = await startStripedServer({ dataServers, lease: 90 });
  const link = await limited(server);
  const { size } = settings;
  await layOut(server, 'large', size);
  const samples = [];
  for (let round = 0; round < settings.rounds; round++) {
    for (const job of ['sequential-read', 'sequential-write']) {
      for (const option of ['nopnfs', 'pnfs']) {
        const measure = ({ path }) => fio(job, path, { size });
        const { mibPerSecond } = await onMount('kernel', link, [...settings.options, option], measure);
        progress(`${job}, ${option}: ${mibPerSecond.toFixed(0)} MiB/s`);
        samples.push({ job, option, rate: mibPerSecond });
        await server.run('rm -f written');
      }
    }
  }
  await server.stop();
  return { samples, size, dataServers: DATA_SERVERS, link: LINK_MIB_PER_SECOND };
}
