// RPC calls for 1,000 small files on knfsd, which runs in the guest. Calls that a step leaves for later count too.
import { setTimeout as sleep } from 'node:timers/promises';
import { guest, mount, mountWithKernel, startKnfsd, startProxy } from '../../test/support/index.js';
import { smallFileSteps } from '../small-files.js';

/** Each group has a fresh mount, so `list` and `read` start cold. */
const GROUPS = [['unpack'], ['list'], ['read', 'reread', 'remove']];
const QUIET_MILLISECONDS = 1000;

async function whenQuiet(count) {
  for (let before = await count(); ; ) {
    await sleep(QUIET_MILLISECONDS);
    const now = await count();
    if (now === before) return now;
    before = now;
  }
}

export async function calls({ settings, progress }) {
  const machine = await guest();
  const steps = await smallFileSteps(machine.shared, 1000);
  const server = await startKnfsd();
  const proxy = await startProxy(server);
  const clients = {
    // From its own counters: every operation but the lone SEQUENCE that renews the lease.
    linux: async () => {
      const mounted = await mountWithKernel(server);
      const sum = `awk '$1 == "device" {on = $5 == "${mounted.path}"} on && $1 ~ /^[A-Z_]+:$/ && $1 != "SEQUENCE:" {n += $2} END {print n}' /proc/self/mountstats`;
      const count = async () => Number((await machine.run(sum)).stdout);
      return { ...mounted, count, unmount: () => machine.run(['umount', mounted.path]) };
    },
    kernel: async () => ({
      ...(await mount(proxy, { options: settings.options })),
      count: () => proxy.count(),
    }),
  };
  const counts = {};
  for (const [client, mountAfresh] of Object.entries(clients)) {
    counts[client] = {};
    for (const group of GROUPS) {
      const mounted = await mountAfresh();
      let before = await mounted.count();
      for (const step of group) {
        await mounted.run(steps[step]);
        const after = await whenQuiet(mounted.count);
        counts[client][step] = after - before;
        progress(`${client} ${step}: ${after - before}`);
        before = after;
      }
      // What the unmount has to send was put off by these steps: delegations to return, above all.
      await mounted.unmount();
      if (client === 'kernel') counts[client][group.at(-1)] += (await mounted.count()) - before;
    }
  }
  return { counts };
}
