// The Linux kernel's client against the reference server, both inside the guest.
import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { bin, guest, mountWithKernel } from '../../support/index.js';

const PORT = 3049;

async function serveInGuest() {
  const machine = await guest();
  const home = `${machine.exportDirectory}/serve-${randomUUID()}`;
  const directory = `${home}/export`;
  await machine.run(['mkdir', '-p', directory]);
  const flags = ['--port', PORT, '--no-root-squash', '--lease', 30, '--state', `${home}/state`, '--verbose'];
  const launch = async () => {
    const running = machine.start([
      'bash',
      '-c',
      'exec "$@" 2>>"$0"',
      `${home}/log`,
      bin('nfs41-serve'),
      directory,
      ...flags,
    ]);
    await running.waitForOutput('serving');
    return running;
  };
  let running = await launch();
  return {
    directory,
    count: async (text: string) =>
      Number((await machine.run(['grep', '-c', text, `${home}/log`], { check: false })).stdout),
    async restart() {
      running.kill();
      await running.exited;
      running = await launch();
    },
  };
}

let serving: ReturnType<typeof serveInGuest> | undefined;

/** The kernel makes one client ID for each minor version, so the two versions compete like two machines. */
async function mountVersion(version: string) {
  serving ??= serveInGuest();
  const server = await serving;
  const options = `vers=${version},port=${PORT}`;
  return { ...(await mountWithKernel({ path: '/' }, { host: '127.0.0.1', options })), server };
}

for (const version of ['4.1', '4.2']) {
  describeBehaviour(
    `the kernel's client with vers=${version} on the reference server`,
    () => mountVersion(version),
    {
      lacks: lacksOf(version),
    },
  );
}

describe('two kernel clients on the reference server', () => {
  it('see the size and then the data that one of them holds under a write delegation', async () => {
    const [a, b] = [await mountVersion('4.2'), await mountVersion('4.1')];
    const returned = await a.server.count('DELEGRETURN');
    const { stdout } = await a.run(
      `exec 3>held; printf hello >&3; stat -c %s ${b.path}/held; cat ${b.path}/held`,
    );
    expect(stdout).toBe('5\nhello');
    expect(await a.server.count('DELEGRETURN')).toBeGreaterThan(returned);
  });

  it('copy a file inside the server', async () => {
    const a = await mountVersion('4.2');
    await a.run(
      `head -c 3000000 /dev/urandom >original; cp original copy; cmp original ${a.server.directory}/copy`,
    );
    expect(await a.server.count(' COPY.*NFS4_OK')).toBeGreaterThan(0);
  });

  it('keep an open file and its lock through a crash of the server', async () => {
    const [a, b] = [await mountVersion('4.2'), await mountVersion('4.1')];
    const holder = a.start(
      `exec 3>locked; flock 3; echo before >&3; sync locked; echo ready
       until [ -e ${a.server.directory}/restarted ]; do sleep 0.2; done
       echo after >&3; sync locked; echo written; sleep 600`,
    );
    await holder.waitForOutput('ready');
    await a.server.restart();
    await a.guest.run(['touch', `${a.server.directory}/restarted`]);
    expect((await b.run('exec 3>>locked; flock -n 3 || echo refused')).stdout).toBe('refused\n');
    await holder.waitForOutput('written');
    expect((await b.run('cat locked')).stdout).toBe('before\nafter\n');
    holder.kill();
  });
});
