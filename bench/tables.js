// Each section's results as Markdown, for the terminal and for the pages under docs/.
import { CLIENTS, figure, LINKS, median, valuesOf, WORK } from './figures.js';

/** The project's aims: times the peer's rate, and RPC calls at most. */
const AIMS = {
  'sequential-read': { loopback: 1.5, delayed: 6 },
  'sequential-write': { loopback: 2, delayed: 8 },
  'random-read-1': { loopback: 1, delayed: 1 },
  'random-read-32': { loopback: 2, delayed: 10 },
  unpack: { loopback: 1.5, delayed: 3 },
  'read-small': { loopback: 1.5, delayed: 3 },
};
const CALL_AIMS = { unpack: 3200, list: 65, read: 2100, reread: 100, remove: 1100 };
/** The memory is the default `cachesize` and 150 MiB. */
const LIBRARY_AIMS = { ratio: 5, calls: 500, mib: 64 + 150 };
/** A smaller difference is within the noise of a few rounds. */
const LEAST_GAIN = 1.1;

function table(head, rows) {
  const widths = head.map((_, column) => Math.max(3, ...[head, ...rows].map((row) => row[column].length)));
  const line = (row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

function spread(values) {
  if (values.length < 2) return figure(values[0]);
  return `${figure(median(values))} (${figure(Math.min(...values))}–${figure(Math.max(...values))})`;
}

const againstAim = (aim, met) => `${aim}, ${met ? 'met' : '**missed**'}`;
const heading = (job) => `${WORK[job].title}, ${WORK[job].unit}`;
const distinct = (samples, field) => [...new Set(samples.map((sample) => sample[field]))];

function ratioOf(samples, link, job) {
  const middle = (client) => median(valuesOf(samples, { link, job, client }));
  return middle('kernel') / middle('fuse-nfs');
}

/** For the README. */
export function headline({ speed: { samples }, calls: { counts } }) {
  const links = Object.keys(LINKS);
  const steps = Object.keys(CALL_AIMS);
  const ratios = Object.entries(WORK).map(([job, { title }]) => [
    title,
    ...links.map((link) => figure(ratioOf(samples, link, job), '×')),
  ]);
  return [
    table(['Speed, against fuse-nfs', ...Object.values(LINKS)], ratios),
    table(['RPC calls for 1,000 small files', ...steps], callRows(counts)),
  ].join('\n\n');
}

function callRows(counts) {
  const steps = Object.keys(CALL_AIMS);
  return [
    ["Linux's client", ...steps.map((step) => figure(counts.linux[step]))],
    ['nfs41-mount', ...steps.map((step) => figure(counts.kernel[step]))],
  ];
}

function speed({ samples, rounds, size, smallFiles }) {
  const links = distinct(samples, 'link');
  const jobs = Object.keys(WORK).filter((job) => valuesOf(samples, { job }).length > 0);
  const clients = Object.keys(CLIENTS);
  const middle = (wanted, field) => median(valuesOf(samples, wanted, field));
  const rates = links.map((link) =>
    table(
      [LINKS[link], ...Object.values(CLIENTS), 'Ratio', 'Aim'],
      jobs.map((job) => {
        const ratio = ratioOf(samples, link, job);
        const aim = `${AIMS[job][link]}×`;
        return [
          heading(job),
          ...clients.map((client) => spread(valuesOf(samples, { link, job, client }))),
          figure(ratio, '×'),
          Number.isNaN(ratio) ? aim : againstAim(aim, ratio >= AIMS[job][link]),
        ];
      }),
    ),
  );
  const streams = links.flatMap((link) =>
    jobs.filter((job) => job.startsWith('sequential')).map((job) => ({ link, job })),
  );
  const title = ({ link, job }) => `${WORK[job].title}, ${LINKS[link].toLowerCase()}`;
  const ceiling = streams.map((stream) => {
    const top = valuesOf(samples, { ...stream, client: 'ceiling' });
    return [
      title(stream),
      spread(top),
      figure((100 * middle({ ...stream, client: 'kernel' })) / median(top), '%'),
    ];
  });
  const cost = streams.map((stream) => [
    `${title(stream)}: CPU s/GiB`,
    ...clients.map((client) => figure(middle({ ...stream, client }, 'cpuSecondsPerGib'))),
  ]);
  const peaks = clients.map((client) => figure(Math.max(...valuesOf(samples, { client }, 'peakMib'))));
  return [
    `Medians (lowest–highest) of ${rounds} rounds. The ratio is nfs41-mount's to fuse-nfs's. A stream is ` +
      `${figure(size / 2 ** 20)} MiB, and there are ${figure(smallFiles)} small files.`,
    ...rates,
    table(['Ceiling', 'Client layer alone, MiB/s', "nfs41-mount's share"], ceiling),
    table(['Cost of the daemon', ...Object.values(CLIENTS)], [...cost, ['Peak memory, MiB', ...peaks]]),
  ].join('\n\n');
}

function everyday({ samples, rounds }) {
  const seconds = (wanted) => valuesOf(samples, wanted, 'seconds');
  const ours = samples.filter(({ client }) => client === 'kernel');
  const rows = [...new Map(ours.map((each) => [`${each.step} ${each.options}`, each])).values()].map(
    ({ step, options }) => {
      const [own, peer] = [
        seconds({ step, options, client: 'kernel' }),
        seconds({ step, client: 'fuse-nfs' }),
      ];
      const title = options ? `${step}, \`${options}\`` : step;
      return [title, spread(own), spread(peer), figure(median(peer) / median(own), '×')];
    },
  );
  return [
    `Medians (lowest–highest) of ${rounds} rounds. fuse-nfs runs grep and tar once.`,
    table(['With 5 ms', 'nfs41-mount, s', 'fuse-nfs, s', 'Times as fast'], rows),
  ].join('\n\n');
}

/** A difference counts if it is a tenth or more, and every round lies on that side of the other median. */
function against(without, given) {
  const [base, ratio] = [median(without), median(given) / median(without)];
  if (ratio >= LEAST_GAIN && Math.min(...given) > base) return figure(ratio, '×');
  return figure(ratio, ratio <= 1 / LEAST_GAIN && Math.max(...given) < base ? '×: **loses**' : '×: the same');
}

function hints({ samples }) {
  const rows = distinct(samples, 'job').flatMap((job) => {
    const without = valuesOf(samples, { job, hint: 'none' });
    const advised = new Set(valuesOf(samples, { job }, 'hint').filter((hint) => hint !== 'none'));
    return [...advised].map((hint) => {
      const given = valuesOf(samples, { job, hint });
      return [`\`${hint}\``, job, spread(without), spread(given), against(without, given)];
    });
  });
  return table(['Hint', 'Job', 'Without, MiB/s', 'With, MiB/s', 'Ratio'], rows);
}

function postgresql({ version, rounds, scale, queries, samples }) {
  const steps = {
    load: 'Load, rows/s',
    mixed: 'Default run, transactions/s',
    select: 'Select-only, queries/s',
    scan: 'Cold scan, rows/s',
  };
  const pair = (title, without, given) =>
    table(
      [title, 'No rules', 'Rules', 'Ratio', 'Calls, no rules', 'Calls, rules'],
      Object.entries(steps).map(([step, name]) => {
        const both = (field) => [without, given].map((setup) => valuesOf(samples, { setup, step }, field));
        return [name, ...both('rate').map(spread), against(...both('rate')), ...both('calls').map(spread)];
      }),
    );
  return [
    `PostgreSQL ${version}, pgbench at scale ${scale}, ${figure(queries)} transactions a run. ` +
      `Medians (lowest–highest) of ${rounds} rounds.`,
    pair('With `nocto`', 'nocto', 'nocto and rules'),
    pair('With `cto`, the default', 'plain', 'rules'),
  ].join('\n\n');
}

function calls({ counts }) {
  const steps = Object.keys(CALL_AIMS);
  return table(
    ['RPC calls', ...steps],
    [
      ...callRows(counts),
      [
        'Aim',
        ...steps.map((step) => againstAim(figure(CALL_AIMS[step]), counts.kernel[step] <= CALL_AIMS[step])),
      ],
    ],
  );
}

function scaling({ checks, forgetting }) {
  const rows = checks.map(({ work, unit, runs: [small, large] }) => [
    work,
    `${figure(small.count)} and ${figure(large.count)} ${unit}`,
    `${figure(small.seconds)} and ${figure(large.seconds)}`,
    againstAim(figure(large.seconds / small.seconds, '×'), large.seconds <= 12 * small.seconds),
    againstAim(
      `${figure(large.peakMib)} of ${figure(large.promisedMib)}`,
      large.peakMib <= large.promisedMib,
    ),
  ]);
  return [
    table(['Work', 'Amounts', 'Seconds', 'Growth (aim: 12×)', 'Peak and promised MiB'], rows),
    `When the kernel forgot the large directory's inodes, resident memory went from ${figure(forgetting.before)} ` +
      `to ${figure(forgetting.after)} MiB.`,
  ].join('\n\n');
}

function latency({ mountMilliseconds, idlePercent, listings, listingLimit }) {
  const row = (what, values, limit) => [
    what,
    spread(values),
    againstAim(figure(limit), median(values) <= limit),
  ];
  return table(
    ['', 'Median (lowest–highest)', 'Aim'],
    [
      row('Until the command returns with a mount, ms', mountMilliseconds, 500),
      row('An idle mount, % of a core', [idlePercent], 0.5),
      row('`ls` during a large write, 2 ms link, ms', listings.delayed, listingLimit),
      row('The same at 1 Gbit/s, ms', listings.gigabit, listingLimit),
    ],
  );
}

function directory({ samples }) {
  const rows = distinct(samples, 'job').map((job) => [heading(job), spread(valuesOf(samples, { job }))]);
  return table(['Work', 'Median (lowest–highest)'], rows);
}

function library({ samples, streams }) {
  const copies = distinct(samples, 'direction').map((direction) => {
    const of = (client, field) => valuesOf(samples, { client, direction }, field);
    const [ours, peers, calls] = [of('nfs41', 'seconds'), of('fuse-nfs', 'seconds'), of('nfs41', 'calls')];
    const ratio = median(peers) / median(ours);
    return [
      `${direction === 'fetch' ? 'Fetch' : 'Store'} ${figure(of('nfs41', 'files')[0])} files`,
      spread(ours),
      spread(peers),
      figure(ratio, '×'),
      peers.length > 0 ? againstAim(`${LIBRARY_AIMS.ratio}×`, ratio >= LIBRARY_AIMS.ratio) : '–',
      spread(calls),
      direction === 'fetch' ? againstAim(LIBRARY_AIMS.calls, Math.max(...calls) <= LIBRARY_AIMS.calls) : '–',
    ];
  });
  const peaks = streams.map(({ direction, bytes, peakMib }) => [
    `${direction === 'read' ? 'Read' : 'Write'} ${figure(bytes / 2 ** 30)} GiB`,
    figure(peakMib),
    againstAim(LIBRARY_AIMS.mib, peakMib <= LIBRARY_AIMS.mib),
  ]);
  return [
    table(
      ['With 5 ms', '`nfs41 cp -r`, s', '`cp -r` on fuse-nfs, s', 'Ratio', 'Aim', 'Calls', 'Aim'],
      copies,
    ),
    table(['A stream of the library', "The process's peak memory, MiB", 'Bound'], peaks),
  ].join('\n\n');
}

function machine({ processor, cores, memoryGib, kernel, node, fio, ganesha }) {
  return `Measured on ${cores} cores (${processor}) with ${memoryGib} GiB, Linux ${kernel}, Node ${node}, ${fio} and ${ganesha}.`;
}

function comparison({ samples }) {
  const rows = distinct(samples, 'row').map((row) => {
    const [now, before] = ['this', 'baseline'].map((build) => valuesOf(samples, { row, build }, 'value'));
    const ratio = median(now) / median(before);
    const { moreIsFaster } = samples.find((sample) => sample.row === row);
    return [row, spread(now), spread(before), figure(moreIsFaster ? ratio : 1 / ratio, '×')];
  });
  return table(['', 'This build', 'Baseline', 'Above 1 is faster'], rows);
}

export const TABLES = {
  comparison,
  machine,
  speed,
  everyday,
  hints,
  postgresql,
  calls,
  scaling,
  latency,
  library,
  directory,
};
