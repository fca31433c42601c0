// `--baseline`: this build beside another one. They take turns, so that a slow minute hits both.
import { join } from 'node:path';
import { bin } from '../test/support/index.js';
import { LINKS, OPERATIONS, WORK } from './figures.js';
import { build } from './rig.js';

const rate = (row, value) => ({ row, value, moreIsFaster: true });
const cost = (row, value) => ({ row, value, moreIsFaster: false });

/** The figures in each section's results. */
export const FIGURES = {
  speed: ({ samples }) =>
    samples.map((each) =>
      rate(`${WORK[each.job].title}, ${LINKS[each.link].toLowerCase()}, ${WORK[each.job].unit}`, each.rate),
    ),
  everyday: ({ samples }) => samples.map((each) => cost(`${each.step} ${each.options}, s`, each.seconds)),
  cost: ({ samples }) => samples.map((each) => cost(`${OPERATIONS[each.job]}, µs of own code`, each.own)),
  hints: ({ samples }) => samples.map((each) => rate(`${each.job}, ${each.hint}, MiB/s`, each.rate)),
  postgresql: ({ samples }) =>
    samples.map((each) => rate(`${each.step}, ${each.setup}, per second`, each.rate)),
  latency: ({ mountMilliseconds, idlePercent, listings }) => [
    cost('Mounting, ms', mountMilliseconds[0]),
    cost('An idle mount, % of a core', idlePercent),
    ...Object.entries(listings).flatMap(([link, times]) => times.map((ms) => cost(`ls, ${link}, ms`, ms))),
  ],
  scaling: ({ checks }) =>
    checks.flatMap(({ work, unit, runs }) =>
      runs.map(({ count, seconds }) => cost(`${work}, ${count} ${unit}, s`, seconds)),
    ),
};

export async function compare(name, section, { settings, ...rig }) {
  const builds = [
    ['this', bin('nfs41-mount')],
    ['baseline', join(settings.baseline, 'bin/nfs41-mount')],
  ];
  const samples = [];
  for (let round = 0; round < settings.rounds; round++) {
    for (const [which, program] of round % 2 ? builds.toReversed() : builds) {
      build.program = program;
      const results = await section({ ...rig, settings: { ...settings, rounds: 1, clients: ['kernel'] } });
      samples.push(...FIGURES[name](results).map((sample) => ({ ...sample, build: which })));
    }
  }
  return { samples };
}
