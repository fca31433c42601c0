// `npm run bench`. docs/performance.md describes the method.
import { accessSync, constants, mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { cleanUp, projectRoot, run, startGanesha } from '../test/support/index.js';
import { chart } from './chart.js';
import { compare, FIGURES } from './comparison.js';
import { CLIENTS, LINKS } from './figures.js';
import { MIB } from './fio.js';
import { behindDelay, layOut, PEER } from './rig.js';
import { calls } from './sections/calls.js';
import { cost } from './sections/cost.js';
import { directory } from './sections/directory.js';
import { everyday } from './sections/everyday.js';
import { hints } from './sections/hints.js';
import { latency } from './sections/latency.js';
import { library } from './sections/library.js';
import { pnfs } from './sections/pnfs.js';
import { postgresql } from './sections/postgresql.js';
import { restart } from './sections/restart.js';
import { scaling } from './sections/scaling.js';
import { JOBS, speed } from './sections/speed.js';
import { TABLES } from './tables.js';

const SECTIONS = {
  speed,
  cost,
  everyday,
  hints,
  postgresql,
  latency,
  restart,
  scaling,
  library,
  pnfs,
  calls,
};

function parseSettings() {
  const command = new Command('npm run bench --').description(
    'Measures this client beside fuse-nfs, whose binary FUSE_NFS names, on an NFS-Ganesha that it starts.',
  );
  const listOption = (name, choices) => {
    const parse = (text) => {
      const unknown = text.split(',').find((word) => !choices.includes(word));
      if (unknown !== undefined) throw new InvalidArgumentError(`Choose from ${choices.join(', ')}.`);
      return text.split(',');
    };
    command.option(`--${name} <list>`, `only these ${name}`, parse, choices);
  };
  const atLeast = (least) => (text) => {
    if (!/^\d+$/.test(text) || Number(text) < least)
      throw new InvalidArgumentError(`Give a whole number from ${least}.`);
    return Number(text);
  };
  listOption('sections', Object.keys(SECTIONS));
  listOption('clients', [...Object.keys(CLIENTS), 'ceiling']);
  listOption('links', Object.keys(LINKS));
  listOption('jobs', JOBS);
  command
    .option('--rounds <n>', 'turns of each client', atLeast(1), 5)
    .option('--size <MiB>', 'of the large files; keep it at four times cachesize or more', atLeast(128), 1024)
    .option('--database-size <MiB>', "of PostgreSQL's table; keep it within cachesize", atLeast(15), 60)
    .option('--stream <MiB>', 'of the file that the library streams', atLeast(1), 10240)
    .option('--options <list>', 'more mount options for this client', (text) => text.split(','), [])
    .option('--quick', 'short for --sections speed --rounds 1')
    .option('--baseline <directory>', 'compare with the built checkout there, and not with other clients')
    .option('--dir <directory>', 'only run the fio jobs, on a mount of your own')
    .option(
      '--out <file>',
      'where the JSON goes; the chart goes beside it',
      join(projectRoot, 'build/bench.json'),
    )
    .parse();
  const settings = command.opts();
  return {
    ...settings,
    size: settings.size * MIB,
    ...(settings.quick && { sections: ['speed'], rounds: 1 }),
  };
}

async function versionOf(words, pattern) {
  const { status, stdout } = await run(words, { check: false });
  if (status !== 0)
    throw new Error(`${words[0]} does not run; install it with test/interop/install-packages`);
  return pattern.exec(stdout)?.[1];
}

function checkPeer(settings) {
  const needed = settings.sections.some((name) => ['speed', 'cost', 'everyday', 'library'].includes(name));
  if (!needed || !settings.clients.includes(PEER)) return;
  if (!process.env.FUSE_NFS) {
    console.error('bench: FUSE_NFS is not set, so there are no ratios; set it to the path of fuse-nfs');
    settings.clients = settings.clients.filter((client) => client !== PEER);
    return;
  }
  try {
    accessSync(process.env.FUSE_NFS, constants.X_OK);
  } catch {
    throw new Error(
      `FUSE_NFS is ${process.env.FUSE_NFS}, which is no program; set it to the path of fuse-nfs`,
    );
  }
}

async function setUp(settings, fio) {
  if (process.getuid() !== 0)
    throw new Error('Ganesha needs root; run as root, or use --dir on a mount of your own');
  if (!settings.baseline) checkPeer(settings);
  const machine = {
    processor: cpus()[0].model,
    cores: availableParallelism(),
    memoryGib: Math.round(totalmem() / 2 ** 30),
    kernel: /^[\d.]+/.exec(release())[0],
    node: process.versions.node,
    fio: `fio ${fio}`,
    ganesha: `NFS-Ganesha ${await versionOf(['ganesha.nfsd', '-v'], /V([\d.]+)/)}`,
  };
  const server = await startGanesha({ lease: 90 });
  if (settings.sections.some((name) => name !== 'postgresql' && name !== 'pnfs'))
    await layOut(server, 'large', settings.size);
  return { machine, server, links: { loopback: server, delayed: await behindDelay(server) } };
}

function fail(error) {
  console.error(`bench: ${error.message}`);
  process.exitCode = 1;
}

async function main() {
  const settings = parseSettings();
  const fio = await versionOf(['fio', '--version'], /([\d.]+)/);
  const { machine, ...rig } = settings.dir ? {} : await setUp(settings, fio);
  const results = { machine };
  mkdirSync(dirname(settings.out), { recursive: true });
  for (const name of settings.dir ? ['directory'] : settings.sections) {
    // Counts of calls are exact, so they need no turns.
    const compared = settings.baseline && name in FIGURES;
    const progress = (line) =>
      console.error(`${process.uptime().toFixed(0).padStart(4)} s  ${name}: ${line}`);
    try {
      const [section, given] = [{ ...SECTIONS, directory }[name], { ...rig, settings, progress }];
      results[name] = await (compared ? compare(name, section, given) : section(given));
    } catch (error) {
      // The other sections still have something to say.
      fail(error);
      continue;
    }
    console.log(`\n${TABLES[compared ? 'comparison' : name](results[name])}\n`);
    writeFileSync(settings.out, `${JSON.stringify(results, undefined, 1)}\n`);
    if (name === 'speed' && !compared)
      writeFileSync(`${settings.out.replace(/\.json$/, '')}.svg`, chart(results.speed));
  }
  if (Object.keys(results).length > 1) console.log(`The samples are in ${settings.out}.`);
}

try {
  await main();
} catch (error) {
  fail(error);
} finally {
  await cleanUp();
}
