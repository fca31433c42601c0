// npm run soak -- [--seeds N] [--minutes N] [--from SEED] [--keep-going]
import { parseArgs } from 'node:util';
import { checkSeed } from './property.ts';

const text = { type: 'string' };
const { values } = parseArgs({
  options: { seeds: text, minutes: text, from: text, 'keep-going': { type: 'boolean' } },
});
const from = Number(values.from ?? 1);
const seeds = Number(values.seeds ?? (values.minutes ? Infinity : 1000));
const deadline = Date.now() + Number(values.minutes ?? Infinity) * 60_000;
if (!Number.isInteger(from) || !(seeds > 0) || Number.isNaN(deadline)) {
  console.error('soak: --seeds, --minutes and --from take numbers');
  process.exit(2);
}

let [passed, failed] = [0, 0];
for (let seed = from; seed < from + seeds && Date.now() < deadline; seed++) {
  try {
    await checkSeed(seed, { shrink: !values['keep-going'] });
    if (++passed % 500 === 0) console.log(`through seed ${seed}`);
  } catch (error) {
    failed++;
    console.log(error.message);
    if (!values['keep-going']) break;
  }
}
console.log(`${passed} passed, ${failed} failed`);
process.exit(failed > 0 ? 1 : 0);
