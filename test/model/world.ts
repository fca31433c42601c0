// The reference server and two mounts in one process, joined by links with delay, on a virtual clock.

import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sleep } from '../../src/base/clock.ts';
import { connectLayers } from '../../src/cli/mount/layers.ts';
import { parseRequest } from '../../src/cli/mount/request.ts';
import { connectFailure } from '../../src/rpc/network-errors.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { startServer } from '../../src/server/server.ts';
import { memoryDialer } from '../rpc/memory-transport.ts';
import { Kernel } from './kernel.ts';
import { MortalMount } from './mortal.ts';
import { seededRandom, virtualTime } from './virtual-time.ts';

export const LEASE = 20_000;

const ENDLESS_LIFE = { clock: (clock) => clock, dialer: (dial) => dial };

/** Small, so that little data takes many calls. */
const SIZES = { rsize: 8192, wsize: 8192 };

/**
 * Runs `scenario(world)`, then unmounts. `setup` has `seed`, options for the `server`, and in `client` and
 * `settings` fields of MountOptions. `client.maxResponse` is set as `nfs41ctl tune` does it.
 * With `mortal`, the daemons can be killed.
 */
export async function inWorld(setup, scenario) {
  const { clock, until } = virtualTime();
  const random = seededRandom(setup.seed ?? 1);
  const home = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'nfs41-model-'));
  const lines = [];
  const logOf = (who) => {
    const write = (line) => lines.push(`${clock.now().toFixed(1)} ${who}: ${line}`);
    return { error: write, warning: write, info: write, debug: process.env.MODEL_TRACE ? write : undefined };
  };
  const common = (who) => ({ clock, random: random.bytes, log: logOf(who) });
  /** By the name or address that a client dials. Any other refuses the connection. */
  const hosts = new Map();
  const started = [];
  async function addServer(name, options = {}) {
    const { directory = mkdtempSync(join(home, 'export-')) } = options;
    const leaseSeconds = LEASE / 1000;
    const usual = { directory, rootSquash: false, leaseSeconds, disk: instantDisk, ...common(name) };
    const server = await startServer({ ...usual, ...options });
    started.push(server);
    server.faults.trackUnstable();
    hosts.set(name, server);
    for (const [index, dataServer] of server.dataServers.entries()) {
      const addresses = [1, 2].map((network) => `127.${started.length}.${network}.${index + 1}`);
      dataServer.endpoints = addresses.map((address) => ({ address, port: 2049 }));
      for (const address of addresses) hosts.set(address, dataServer);
    }
    return { server, directory };
  }
  const { server, directory } = await addServer('server', setup.server);
  setup.prepare?.(server);
  const world = {
    clock,
    server,
    directory,
    lines,
    hosts,
    addServer,
    dialed: [],
    mount,
    mounts: [],
    messages: 0,
    tripwires: [],
    sleep: (time) => sleep(clock, time),
  };

  function dialer(side, { host, port }) {
    return async (listener) => {
      world.dialed.push(`${host}:${port}`);
      if (!hosts.has(host)) throw connectFailure(`${host}:${port}`, { code: 'ECONNREFUSED' });
      const arrival = { client: 0, server: 0 };
      return memoryDialer(hosts.get(host).acceptor, (passage) => {
        // Each direction keeps its order, as TCP does.
        const due = Math.max(
          arrival[passage.from],
          side.silentUntil,
          clock.now() + 0.1 + random.fraction() ** 4 * 8,
        );
        arrival[passage.from] = due + 1e-6;
        clock.after(arrival[passage.from] - clock.now(), () => {
          const count = ++world.messages;
          for (const wire of world.tripwires.filter(({ at }) => at === count)) wire.trip(passage);
          passage.deliver();
        });
      })(listener);
    };
  }

  async function mount(name, source = 'server:/') {
    const side = { name, silentUntil: 0 };
    const request = parseRequest(source, `/${name}`, '', false);
    const { maxResponse, ...options } = { ...SIZES, ...setup.client, ...setup.settings };
    Object.assign(request.options, { cacheSize: setup.cacheBytes ?? 1 << 20 }, options);
    const connect = (life = ENDLESS_LIFE, more = {}) => {
      const dialerTo = (address) => life.dialer(dialer(side, address));
      const paths = Array(setup.connections ?? 1).fill({
        name,
        dialer: dialerTo({ host: 'server', port: 2049 }),
      });
      const network = { transports: ['tcp'], port: 2049, connections: 1, dialer: dialerTo };
      const environment = {
        ...common(name),
        clock: life.clock(clock),
        hostname: name,
        paths,
        network,
        ...more,
      };
      return connectLayers(request, environment, new AbortController().signal);
    };
    if (setup.mortal) {
      const mortal = new MortalMount(clock, connect);
      await mortal.start();
      Object.assign(side, { mortal, fs: mortal.fs, client: { close: () => mortal.daemon.client.close() } });
    } else {
      const { client, fileSystem } = await connect();
      if (maxResponse) await client.tune({ maxResponse });
      Object.assign(side, { client, fs: fileSystem });
    }
    side.kernel = new Kernel(side.fs, clock);
    return side;
  }

  world.unmount = async () => {
    for (const { fs, client } of world.mounts.splice(0)) {
      await fs.shutDown();
      await client.close();
    }
  };

  async function live() {
    world.mounts.push(await mount('A'), await mount('B'));
    await scenario(world);
    await world.unmount();
  }

  try {
    await until(live());
  } catch (error) {
    error.message += `\n${lines.slice(process.env.MODEL_TRACE ? -150 : -15).join('\n')}`;
    throw error;
  } finally {
    for (const each of started) await each.close();
    rmSync(home, { recursive: true });
  }
}
