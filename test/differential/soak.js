// npm run soak:mounts -- --help
import { Command, InvalidArgumentError, Option } from 'commander';
import { startGanesha, startReferenceServer } from '../support/index.js';
import { ALL_STEPS, checkSeed, KINDS } from './seed.js';

const SERVERS = { 'nfs41-serve': startReferenceServer, ganesha: startGanesha };

function count(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It takes a whole number above 0.');
  return Number(text);
}

const options = new Command('npm run soak:mounts --')
  .description('Compares random system calls on two mounts with the same calls on a local disk.')
  .addOption(new Option('--server <NAME>', 'the server').choices(Object.keys(SERVERS)).default('nfs41-serve'))
  .option('--from <SEED>', 'the first seed', count, 1)
  .option('--seeds <N>', 'how many seeds to run; 10 unless --minutes is given', count)
  .option('--minutes <N>', 'start no seed after this time', count)
  .option(
    '--steps <N,N...>',
    'run only these steps of each seed',
    (text) => text.split(',').map(count),
    undefined,
  )
  .addOption(new Option('--without <KIND...>', 'leave out these kinds of step').choices(KINDS))
  .option('--shrink', 'find fewer steps that make a failing seed fail')
  .option('--keep-going', 'go on after a failure')
  .option('--trace', 'print each call')
  .parse()
  .opts();
const { server, from, minutes = Infinity, seeds = options.minutes ? Infinity : 10, without } = options;
const trace = options.trace ? console.log : undefined;

let calls = 0;

/** Gives the failure, if there is one. */
async function attempt(seed, steps) {
  try {
    calls += await checkSeed(SERVERS[server], seed, { steps, without, trace });
    return undefined;
  } catch (error) {
    if (error.step === undefined) throw error;
    return { message: error.message, steps: steps.filter((step) => step <= error.step) };
  }
}

/** Leaves out ever shorter runs of steps, for as long as the seed still fails. */
async function shrink(seed, failure) {
  let least = failure;
  for (let run = least.steps.length >> 1; run > 0; run >>= 1) {
    for (let at = 0; at < least.steps.length - 1; ) {
      const fewer = least.steps.toSpliced(at, Math.min(run, least.steps.length - 1 - at));
      const again = await attempt(seed, fewer);
      if (again) least = again;
      else at += run;
    }
  }
  return least;
}

const deadline = performance.now() + minutes * 60_000;
let [passed, failed] = [0, 0];
for (let seed = from; seed < from + seeds && performance.now() < deadline; seed++) {
  let failure = await attempt(seed, options.steps ?? ALL_STEPS);
  if (!failure) {
    if (++passed % 20 === 0) console.log(`through seed ${seed}`);
    continue;
  }
  failed++;
  if (options.shrink) failure = await shrink(seed, failure);
  const steps = options.shrink || options.steps ? ` --steps ${failure.steps}` : '';
  const kinds = without ? ` --without ${without.join(' ')}` : '';
  console.log(
    `${failure.message}\nReplay: npm run soak:mounts -- --server ${server} --from ${seed} --seeds 1${steps}${kinds}\n`,
  );
  if (!options.keepGoing) break;
}
console.log(`${passed} seeds passed with ${calls} calls, and ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
