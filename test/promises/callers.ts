// Callers that /proc does not show as it shows others, and a daemon that is short of descriptors.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import {
  mount,
  onCleanUp,
  quote,
  run,
  startProxy,
  temporaryDirectory,
  users,
  waitFor,
} from '../support/index.js';

const TEAM = 4321;
const member = { ...users.alice, groups: [TEAM] };
const here = (name: string) => new URL(name, import.meta.url).pathname;
const count = (text: string, part: string) => text.split(part).length - 1;

/** Long enough for the daemon to call the server silent, and to look at its waiting callers many times. */
const silence = () => sleep(2000);

const NEW_PIDS = ['unshare', '--pid', '--fork'];
/** Runs the daemon with a /proc of its own, which no other mount namespace gets. */
const withProc = (options: string) => [
  ...['unshare', '--mount', '--propagation', 'unchanged', 'sh', '-ec'],
  `"$0" ${quote(here('isolate-mounts.js'))} "$SHARED"; mount --make-private /proc
   mount -t proc -o ${options} proc /proc; exec "$@"`,
  process.execPath,
];
const SIDECAR = [...NEW_PIDS, ...withProc('rw')];
const HIDEPID = [...withProc('hidepid=2,gid=4999'), 'setpriv', '--bounding-set', '-sys_ptrace'];

export function describeCallers(startServer) {
  let server;
  let mountPoints;
  let serial = 0;
  beforeAll(async () => {
    server = await startServer();
    // A mount made here in another mount namespace shows in this one too.
    mountPoints = temporaryDirectory('shared');
    await run(['mount', '--bind', '--make-shared', mountPoints, mountPoints]);
    onCleanUp(() => run(['umount', '-l', mountPoints]));
  });

  /** A mount through a proxy, and a new directory that only the team may change. */
  async function setUp(wrapper: string[], { options = '', env = {}, mode = 775 } = {}) {
    const name = `d${serial++}`;
    await server.run(`install -d -m ${mode} -g ${TEAM} ${name}`);
    const path = join(mountPoints, name);
    await run(['mkdir', path]);
    const proxy = await startProxy(server);
    const mounted = await mount(proxy, {
      wrapper,
      path,
      options,
      env: { ...env, SHARED: mountPoints },
      deadline: 60_000,
    });
    onTestFinished(async () => {
      proxy.resume();
      await mounted.stop();
    });
    const onServer = async (script: string) => (await server.run(`cd ${name}; ${script}`)).stdout;
    return { proxy, mounted, name, onServer };
  }

  /** Starts signalled-caller.js, and signals it once the proxy holds `operation`. */
  async function signalDuring({ proxy, mounted, name }, operation: string, call: string) {
    const held = proxy.hold(operation);
    const caller = mounted.start([process.execPath, here('signalled-caller.js'), call, `${name}/x`]);
    await held.arrived;
    caller.kill('SIGUSR2');
    return { caller, held };
  }

  describe.each([
    ["outside the daemon's PID namespace", SIDECAR, 'is outside'],
    ['that hidepid hides', HIDEPID, 'is hidden'],
  ])('a caller %s', (_, wrapper, complaint) => {
    test('creates with the group of the directory only if it is a member, and the log says once what is unknown', async () => {
      const { mounted, name, onServer } = await setUp(wrapper, { options: 'permissions=server' });
      await mounted.run(`cd ${name}; mkdir d; echo x >f; ln -s f l; mkfifo p`, { user: member });
      const refused = await mounted.run(`mkdir ${name}/no`, { user: users.alice, check: false });
      expect(refused.stderr).toContain('Permission denied');
      expect(await onServer('ls')).toBe('d\nf\nl\np\n');
      expect(count(mounted.log(), complaint)).toBe(1);
    });

    test('has the groups by which the kernel admitted it, and no others', async () => {
      const { mounted, name, onServer } = await setUp(wrapper, { mode: 770 });
      await onServer(`echo old >f; chgrp ${TEAM} f; chmod 660 f; install -d -m 770 -g ${TEAM} d`);
      const script = `cd ${name}; cat f; echo new >f; touch f own; chgrp ${TEAM} own; mv f d/g; ls d; cat d/g; rm d/g`;
      expect((await mounted.run(script, { user: member })).stdout).toBe('old\ng\nnew\n');
      expect(await onServer('stat -c %g own; ls d')).toBe(`${TEAM}\n`);
      for (const attempt of [`ls ${name}`, `cat ${name}/own`, `mkdir ${name}/no`]) {
        const { stderr } = await mounted.run(attempt, { user: users.alice, check: false });
        expect(stderr).toContain('Permission denied');
      }
    });

    test('reads a public file in a directory of its group, and no file that has just been made private', async () => {
      const { mounted, name, onServer } = await setUp(wrapper, { mode: 750 });
      await onServer('echo public >f');
      expect((await mounted.run(`cat ${name}/f`, { user: member })).stdout).toBe('public\n');
      await onServer(`chgrp ${TEAM} f; chmod 755 .`);
      await mounted.run(`cat ${name}/f`, { user: users.bob });
      await onServer('chmod 640 f');
      await mounted.run(`cat ${name}/f`, { user: { ...users.alice, gid: TEAM } });
      const refused = await mounted.run(`cat ${name}/f`, { user: users.bob, check: false });
      expect(refused.stderr).toContain('Permission denied');
    });

    test('waits for a silent server until it is killed, and its unflushed data is still written', async () => {
      const { proxy, mounted, name, onServer } = await setUp(wrapper);
      const held = proxy.hold('WRITE');
      const writer = mounted.start(['dd', `of=${name}/f`, 'conv=fsync'], { input: 'kept' });
      await held.arrived;
      await silence();
      expect(writer.hasExited()).toBe(false);
      writer.kill();
      expect((await writer.exited).signal).toBe('SIGKILL');
      expect(await onServer('cat f')).toBe('');
      held.release();
      await waitFor(async () => (await onServer('cat f')) === 'kept');
      expect((await mounted.run(`cat ${name}/f`)).stdout).toBe('kept');
    });
  });

  describe("a handled signal to a caller outside the daemon's PID namespace", () => {
    test('does nothing during a short wait', async () => {
      const scene = await setUp(NEW_PIDS);
      const { caller, held } = await signalDuring(scene, 'CREATE', 'mkdir');
      await sleep(300);
      held.release();
      expect((await caller.succeeded()).stdout).toBe('done\n');
    });

    test('ends a long mkdir with EINTR, and the repeat gets the result of the one CREATE', async () => {
      const scene = await setUp(NEW_PIDS);
      const { caller, held } = await signalDuring(scene, 'CREATE', 'mkdir');
      await caller.waitForOutput('EINTR');
      held.release();
      expect((await caller.succeeded()).stdout).toBe('EINTR\ndone\n');
      expect(scene.proxy.count('CREATE')).toBe(1);
    });

    test.each(['append', 'close'])(
      'ends a long %s with EIO, which no program repeats or ignores',
      async (call) => {
        const scene = await setUp(NEW_PIDS);
        await scene.onServer('touch x');
        const { caller, held } = await signalDuring(scene, 'WRITE', call);
        await caller.waitForOutput('\n');
        held.release();
        expect((await caller.succeeded()).stdout).toBe('EIO\n');
        await waitFor(async () => (await scene.onServer('cat x')) === 'line\n');
      },
    );
  });

  test("a caller in the daemon's PID namespace keeps its groups when /proc is of another", async () => {
    const { mounted, name, onServer } = await setUp(NEW_PIDS, { options: 'permissions=server', mode: 770 });
    await onServer('echo seen >f');
    const enter = ['nsenter', `--pid=/proc/${mounted.pid}/ns/pid_for_children`];
    const identity = ['setpriv', `--reuid=${member.uid}`, `--regid=${member.gid}`, `--groups=${TEAM}`];
    expect((await mounted.run([...enter, ...identity, 'cat', `${name}/f`])).stdout).toBe('seen\n');
  });

  test("an io_uring worker has its process's present groups", async () => {
    const { mounted, name } = await setUp([], { options: 'permissions=server' });
    const steps = [`${name}/a=`, `${name}/b=${TEAM}`, `${name}/c=`];
    const made = await mounted.run([process.execPath, here('uring-mkdir.js'), ...steps]);
    expect(made.stdout).toBe('EACCES\ndone\nEACCES\n');
    const reversed = await mounted.run([
      process.execPath,
      here('uring-mkdir.js'),
      `${name}/d=${TEAM}`,
      `${name}/e=`,
    ]);
    expect(reversed.stdout).toBe('done\nEACCES\n');
  });

  test('a loop device waits for a silent server on a kernel that does not mark its threads', async () => {
    const env = { NODE_OPTIONS: `--require ${here('without-kthread-line.cjs')}` };
    const { proxy, mounted, name, onServer } = await setUp([], { env });
    await onServer('truncate -s 1M disk');
    const device = (await mounted.run(['losetup', '--find', '--show', `${name}/disk`])).stdout.trim();
    onTestFinished(() => run(['losetup', '--detach', device]));
    const held = proxy.hold('WRITE');
    const writer = mounted.start(['dd', `of=${device}`, 'conv=fsync'], { input: 'kept' });
    await held.arrived;
    await silence();
    held.release();
    await writer.succeeded();
    expect(await onServer('head -c 4 disk')).toBe('kept');
  });

  describe('a daemon that is short of descriptors', () => {
    test('gives 100 callers their groups, keeps them waiting, and reconnects', async () => {
      const { proxy, mounted, name, onServer } = await setUp(['prlimit', '--nofile=64'], { mode: 770 });
      await onServer(`for n in $(seq 100); do install -d -m 770 -g ${TEAM} $n; done`);
      const held = proxy.hold('CREATE');
      const script = `cd ${name}; seq 100 | xargs -P 100 -I @ mkdir @/made; mkdir last`;
      const callers = mounted.start(script, { user: member });
      await callers.waitUntil(() => proxy.count('CREATE') > 0, 'a CREATE');
      await silence();
      proxy.cut();
      held.release();
      await callers.succeeded();
      expect(await onServer('ls -d */made | wc -l')).toBe('100\n');
    });

    test('with none left, still knows groups, and tells a living caller from a killed one', async () => {
      const { proxy, mounted, name } = await setUp([], { options: 'permissions=server', mode: 770 });
      // Every number below the limit is in use, and the daemon's spare descriptor is among them.
      const listing = (await run(`ls -l /proc/${mounted.pid}/fd`, { check: false })).stdout;
      const open = [...listing.matchAll(/ (\d+) -> (.*)/g)].map(([, number, target]) => [+number, target]);
      let limit = Math.max(...open.map(([number, target]) => (target === '/dev/null' ? number : 0)));
      while (open.some(([number]) => number === limit)) limit++;
      await run(['prlimit', `--pid=${mounted.pid}`, `--nofile=${limit}:`]);
      const holds = [proxy.hold('CREATE'), proxy.hold('OPEN')];
      const living = mounted.start(['mkdir', `${name}/d`], { user: member });
      await Promise.race([holds[0].arrived, living.succeeded()]);
      const killed = mounted.start(['touch', 'f']);
      await Promise.race([holds[1].arrived, killed.succeeded()]);
      await silence();
      killed.kill();
      await killed.exited;
      for (const held of holds) held.release();
      await living.succeeded();
    });
  });
}
