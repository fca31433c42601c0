// The reference server and two mounts in one process, joined by links with delay, on a virtual clock.
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sleep } from '../../src/base/clock.ts';
import { connectLayers } from '../../src/cli/mount/layers.ts';
import { parseRequest } from '../../src/cli/mount/request.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { startServer } from '../../src/server/server.ts';
import { memoryDialer } from '../rpc/memory-transport.ts';
import { Kernel } from './kernel.ts';
import { seededRandom, virtualTime } from './virtual-time.ts';

export const LEASE = 20_000;

/** Small, so that little data takes many calls. */
const SIZES = { rsize: 8192, wsize: 8192 };

/**
 * Runs `scenario(world)`, then unmounts. `setup` has `seed`, options for the `server`, and in `client` and
 * `settings` fields of MountOptions. `client.maxResponse` is set as `nfs41ctl tune` does it.
 */
export async function inWorld(setup, scenario) {
  const { clock, until } = virtualTime();
  const random = seededRandom(setup.seed ?? 1);
  const directory = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'nfs41-model-'));
  const lines = [];
  const logOf = (who) => {
    const write = (line) => lines.push(`${clock.now().toFixed(1)} ${who}: ${line}`);
    return { error: write, warning: write, info: write, debug: process.env.MODEL_TRACE ? write : undefined };
  };
  const common = (who) => ({ clock, random: random.bytes, log: logOf(who) });
  const server = await startServer({
    directory,
    rootSquash: false,
    leaseSeconds: LEASE / 1000,
    disk: instantDisk,
    ...common('server'),
    ...setup.server,
  });
  server.faults.trackUnstable();
  setup.prepare?.(server);
  const world = {
    clock,
    server,
    directory,
    lines,
    mounts: [],
    messages: 0,
    tripwires: [],
    sleep: (time) => sleep(clock, time),
  };

  function dialer(side) {
    return (listener) => {
      const arrival = { client: 0, server: 0 };
      return memoryDialer(server.acceptor, (passage) => {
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

  async function mount(name) {
    const side = { name, silentUntil: 0 };
    const request = parseRequest('server:/', `/${name}`, '', false);
    const { maxResponse, ...options } = { ...SIZES, ...setup.client, ...setup.settings };
    Object.assign(request.options, { cacheSize: setup.cacheBytes ?? 1 << 20 }, options);
    const paths = Array(setup.connections ?? 1).fill({ name, dialer: dialer(side) });
    const environment = { ...common(name), hostname: name, paths };
    const { client, fileSystem } = await connectLayers(request, environment, new AbortController().signal);
    if (maxResponse) await client.tune({ maxResponse });
    Object.assign(side, { client, fs: fileSystem });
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
    await server.close();
    rmSync(directory, { recursive: true });
  }
}
