// PostgreSQL with its data directory on the mount, with and without the example rules, and with and without nocto.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { bin, onCleanUp, projectRoot, run, start, temporaryDirectory } from '../../test/support/index.js';
import { MIB } from '../fio.js';
import { behindDelay, freshName, onMount, secondsOf } from '../rig.js';

const DELAY_MILLISECONDS = 1;
const RULES = `advicefile=${join(projectRoot, 'examples/postgresql.advice')}`;
const SETUPS = { plain: [], rules: [RULES], nocto: ['nocto'], 'nocto and rules': ['nocto', RULES] };
/** What one unit of pgbench's scale takes, with its index. */
const BYTES_PER_SCALE = 15 * MIB;
const QUERIES = 2000;
const SCAN = 'select sum(abalance) from pgbench_accounts';
const SETTINGS = {
  // Only its Unix socket.
  listen_addresses: '',
  // Less than the table, so that its reads reach the mount.
  shared_buffers: '16MB',
  // It would add its own calls at times of its choosing.
  autovacuum: 'off',
};

async function findPostgresql() {
  const home = '/usr/lib/postgresql';
  const version = (existsSync(home) ? readdirSync(home) : [])
    .filter((each) => existsSync(join(home, each, 'bin/pgbench')))
    .sort((a, b) => b - a)[0];
  if (!version)
    throw new Error("PostgreSQL is not installed; install Debian's postgresql, or leave that section out");
  // It does not run as root, and Debian's package brings this user.
  const [uid, gid] = (await run('id -u postgres; id -g postgres')).stdout.split('\n').map(Number);
  return { version, user: { uid, gid }, program: (name) => join(home, version, 'bin', name) };
}

async function startDatabase({ program, user }, directory) {
  const sockets = temporaryDirectory('sockets');
  await run(['chown', user.uid, sockets]);
  const flags = Object.entries(SETTINGS).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const server = start([program('postgres'), '-D', directory, '-k', sockets, ...flags], { user, cwd: '/' });
  const stop = onCleanUp(async () => {
    if (!server.hasExited()) process.kill(server.pid, 'SIGINT');
    await server.exited;
  });
  await server.waitForOutput('ready to accept connections');
  const client = async (name, ...words) =>
    (await run([program(name), '-h', sockets, '-U', 'bench', ...words, 'postgres'])).stdout;
  return {
    stop,
    sql: (text) => client('psql', '-XAt', '-c', text),
    pgbench: async (...words) => Number(/^tps = ([\d.]+)/m.exec(await client('pgbench', ...words))?.[1]),
  };
}

/** Runs `work` on a fresh mount. It gets the database, and a function that counts the calls of a step. */
function withDatabase({ link, installed, options, name }, work) {
  return onMount('kernel', link, options, async ({ path }) => {
    const calls = async () => {
      const stats = JSON.parse((await run([bin('nfs41ctl'), 'stats', '--json', path])).stdout);
      return stats.calls - stats.renewals;
    };
    const counted = async (step) => {
      const before = await calls();
      return { rate: await step(), calls: (await calls()) - before };
    };
    const database = await startDatabase(installed, join(path, name));
    return work(database, counted).finally(database.stop);
  });
}

async function turn(place, scale) {
  const rows = scale * 100_000;
  const rowsPerSecond = async (step) => rows / (await secondsOf(step));
  const warm = await withDatabase(place, async ({ pgbench, sql }, counted) => {
    const load = await counted(() => rowsPerSecond(() => pgbench('-i', '-q', '-s', scale)));
    const mixed = await counted(() => pgbench('-n', '-c', 4, '-t', QUERIES / 4, '--random-seed=1'));
    await sql('checkpoint');
    const select = await counted(() => pgbench('-n', '-S', '-t', QUERIES, '--random-seed=2'));
    return { load, mixed, select };
  });
  const scan = await withDatabase(place, ({ sql }, counted) => counted(() => rowsPerSecond(() => sql(SCAN))));
  return { ...warm, scan };
}

export async function postgresql({ server, settings, progress }) {
  const installed = await findPostgresql();
  const { version, program, user } = installed;
  const { rounds, databaseSize } = settings;
  const scale = Math.max(1, Math.round((databaseSize * MIB) / BYTES_PER_SCALE));
  const link = await behindDelay(server, undefined, DELAY_MILLISECONDS);
  const home = temporaryDirectory('postgresql');
  await run(['chown', user.uid, home]);
  await run([program('initdb'), '-N', '-A', 'trust', '-U', 'bench', '--no-locale', 'empty'], {
    cwd: home,
    user,
  });
  const samples = [];
  const setups = Object.keys(SETUPS);
  for (let round = 0; round < rounds; round++) {
    for (const setup of round % 2 ? setups.toReversed() : setups) {
      const name = freshName('database');
      await server.run(`cp -a ${home}/empty ${name}; sync -f .`);
      const options = [...SETUPS[setup], ...settings.options];
      for (const [step, figures] of Object.entries(await turn({ link, installed, options, name }, scale))) {
        samples.push({ setup, step, ...figures });
        progress(`${setup}, ${step}: ${figures.rate.toFixed(0)}/s, ${figures.calls} calls`);
      }
      // Ganesha would take a new file for a removed one with the same inode number, so only the data goes.
      await server.run(`find ${name} -type f -exec truncate -s 0 {} +`);
    }
  }
  return { version, rounds, scale, queries: QUERIES, samples };
}
