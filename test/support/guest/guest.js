import { appendFileSync, existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { basename, join } from 'node:path';
import { json } from 'node:stream/consumers';
import { onCleanUp } from '../cleanup.js';
import { commandLine, commandsIn, observe, quote, runner } from '../commands.js';
import { exportAt } from '../server-process.js';
import { waitFor } from '../wait.js';
import { bootGuest } from './machine.js';

const exportDirectory = '/tmp/export';
let connecting;

/** A job is a directory that both sides see; the console only carries its name. */
function startJob(machine, command, { input = '', timeout = 0, ...options } = {}) {
  const directory = mkdtempSync(join(machine.shared, '.jobs', 'j'));
  const file = (name) => join(directory, name);
  const read = (name) => readFileSync(file(name), 'utf8');
  const isUp = () => existsSync(`/proc/${machine.pid}`);
  const tell = (verb) => isUp() && appendFileSync(machine.console, `${verb} ${basename(directory)}\n`);
  const words = commandLine(command, options).map(quote).join(' ');
  const redirections = `<${quote(file('stdin'))} >>${quote(file('stdout'))} 2>>${quote(file('stderr'))}`;
  const files = { script: `exec ${words} ${redirections}`, stdin: input, stdout: '', stderr: '', status: '' };
  for (const [name, content] of Object.entries(files)) writeFileSync(file(name), content);
  tell('run');

  const kill = (signal = 'SIGKILL') => read('status') === '' && tell(signal);
  const killer = timeout > 0 ? setTimeout(kill, timeout) : undefined;
  let abandoned = false;
  const stop = onCleanUp(() => {
    abandoned = true;
    kill();
    return exited;
  });
  // A process that waits on a kernel mount may outlast even SIGKILL, so do not count on its status.
  const exited = waitFor(() => read('status') || abandoned || !isUp(), {
    timeout: timeout ? timeout + 10_000 : Infinity,
  })
    .catch(() => {})
    .then(() => {
      clearTimeout(killer);
      const status = Number.parseInt(read('status') || '137', 10);
      return { status, stdout: read('stdout'), stderr: read('stderr') };
    });
  exited.then(stop);
  return observe(command, { exited, kill, stdout: () => read('stdout'), stderr: () => read('stderr') });
}

async function connectToGuest() {
  const offer = process.env.NFS41_TEST_GUEST;
  const machine = await (offer ? json(connect(offer)) : bootGuest());
  if (machine.failure) throw new Error(machine.failure);
  onCleanUp(() => {
    connecting = undefined;
  });
  const start = (command, options) => startJob(machine, command, options);
  const run = runner(start);
  // knfsd remembers the clients that earlier test files killed.
  await run('for client in /proc/fs/nfsd/clients/*/ctl; do echo expire >$client; done', { check: false });
  const { shared, port, lease } = machine;
  return { shared, port, lease, exportDirectory, address: '10.0.2.15', start, run };
}

/** The guest, booted if need be. Later test files get the same one: leave its services as you found them. */
export function guest() {
  connecting ??= connectToGuest();
  return connecting;
}

/** A new directory on the guest's knfsd, reached through loopback. `directory` and `run` are in the guest. */
export async function startKnfsd({ squash = false } = {}) {
  const machine = await guest();
  const name = basename(mkdtempSync(join(machine.shared, 'export-')));
  const directory = `${exportDirectory}/${name}`;
  await machine.run(['mkdir', directory]);
  if (squash) {
    await machine.run(
      `mount --bind ${directory} ${directory}
       exportfs -i -o rw,fsid=$RANDOM$RANDOM,insecure,root_squash,no_subtree_check '*:${directory}'`,
    );
  }
  return {
    ...exportAt('127.0.0.1', machine.port, `/${name}`),
    directory,
    lease: machine.lease,
    run: commandsIn(directory, machine.start).run,
    /** The opens, locks and delegations that the server holds, for all its clients. */
    states: async () => (await machine.run('cat /proc/fs/nfsd/clients/*/states', { check: false })).stdout,
  };
}

/** Mounts `path` with the guest kernel's own client, from knfsd unless `options` name another port. */
export async function mountWithKernel({ path }, { options = 'vers=4.2', host = '10.0.2.15' } = {}) {
  const machine = await guest();
  const point = `/tmp/${basename(mkdtempSync(join(machine.shared, 'mount-')))}`;
  await machine.run(`mkdir ${point}; mount -t nfs -o ${quote(options)} ${quote(`${host}:${path}`)} ${point}`);
  const stop = onCleanUp(() => machine.run(['umount', '-f', '-l', point], { timeout: 30_000, check: false }));
  return { path: point, guest: machine, ...commandsIn(point, machine.start), stop };
}
