// Each section's results as Markdown, for the terminal and for the pages under docs/.
import { CLIENTS, figure, LINKS, median, OPERATIONS, valuesOf, WORK } from './figures.js';

const CALL_STEPS = ['unpack', 'list', 'read', 'reread', 'remove'];
const EVERYDAY_LINKS = { delayed: 'With 5 ms', loopback: 'Loopback' };
/** The default `cachesize` and 150 MiB. */
const LIBRARY_BOUND_MIB = 64 + 150;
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

const heading = (job) => `${WORK[job].title}, ${WORK[job].unit}`;
const distinct = (samples, field) => [...new Set(samples.map((sample) => sample[field]))];

function ratioOf(samples, link, job) {
  const middle = (client) => median(valuesOf(samples, { link, job, client }));
  return middle('kernel') / middle('fuse-nfs');
}

/** For the README. */
export function headline({ speed: { samples }, calls: { counts } }) {
  const links = Object.keys(LINKS);
  const ratios = Object.entries(WORK).map(([job, { title }]) => [
    title,
    ...links.map((link) => figure(ratioOf(samples, link, job), '×')),
  ]);
  return [
    table(['Speed, against fuse-nfs', ...Object.values(LINKS)], ratios),
    table(['RPC calls for 1,000 small files', ...CALL_STEPS], callRows(counts)),
  ].join('\n\n');
}

function callRows(counts) {
  return [
    ["Linux's client", ...CALL_STEPS.map((step) => figure(counts.linux[step]))],
    ['nfs41-mount', ...CALL_STEPS.map((step) => figure(counts.kernel[step]))],
  ];
}

function speed({ samples, rounds, size, smallFiles }) {
  const links = distinct(samples, 'link');
  const jobs = Object.keys(WORK).filter((job) => valuesOf(samples, { job }).length > 0);
  const clients = Object.keys(CLIENTS);
  const middle = (wanted, field) => median(valuesOf(samples, wanted, field));
  const rates = links.map((link) =>
    table(
      [LINKS[link], ...Object.values(CLIENTS), 'Ratio'],
      jobs.map((job) => [
        heading(job),
        ...clients.map((client) => spread(valuesOf(samples, { link, job, client }))),
        figure(ratioOf(samples, link, job), '×'),
      ]),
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
  const ours = samples.filter(({ client }) => client === 'kernel');
  const steps = [...new Map(ours.map((each) => [`${each.step} ${each.options}`, each])).values()];
  const row = (link, { step, options }) => {
    const own = valuesOf(samples, { link, step, options, client: 'kernel' }, 'seconds');
    const peer = valuesOf(samples, { link, step, client: 'fuse-nfs' }, 'seconds');
    const title = options ? `${step}, \`${options}\`` : step;
    return [title, spread(own), spread(peer), figure(median(peer) / median(own), '×')];
  };
  return [
    `Medians (lowest–highest) of ${rounds} rounds. With 5 ms, fuse-nfs runs grep and tar once.`,
    ...distinct(samples, 'link').map((link) =>
      table(
        [EVERYDAY_LINKS[link], 'nfs41-mount, s', 'fuse-nfs, s', 'Times as fast'],
        steps.map((step) => row(link, step)),
      ),
    ),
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
  return table(['RPC calls', ...CALL_STEPS], callRows(counts));
}

function scaling({ checks, forgetting }) {
  const rows = checks.map(({ work, unit, runs: [small, large] }) => [
    work,
    `${figure(small.count)} and ${figure(large.count)} ${unit}`,
    `${figure(small.seconds)} and ${figure(large.seconds)}`,
    figure(large.seconds / small.seconds, '×'),
    `${figure(large.peakMib)} of ${figure(large.promisedMib)}`,
  ]);
  return [
    table(['Work', 'Amounts', 'Seconds', 'Growth', 'Peak and promised MiB'], rows),
    `When the kernel forgot the large directory's inodes, resident memory went from ${figure(forgetting.before)} ` +
      `to ${figure(forgetting.after)} MiB.`,
  ].join('\n\n');
}

function latency({ mountMilliseconds, idlePercent, listings }) {
  return table(
    ['', 'Median (lowest–highest)'],
    [
      ['Until the command returns with a mount, ms', spread(mountMilliseconds)],
      ['An idle mount, % of a core', spread([idlePercent])],
      ['`ls` during a large write, 2 ms link, ms', spread(listings.delayed)],
      ['The same at 1 Gbit/s, ms', spread(listings.gigabit)],
    ],
  );
}

function restart({ samples }) {
  return table(
    ['Inodes that the kernel holds', 'After SIGKILL, ms', '`nfs41ctl restart`, ms'],
    distinct(samples, 'inodes').map((inodes) => [
      inodes === 0 ? 'A fresh mount' : inodes.toLocaleString('en'),
      ...['crash', 'restart'].map((cause) => spread(valuesOf(samples, { inodes, cause }, 'milliseconds'))),
    ]),
  );
}

function cost({ rounds, samples }) {
  const rows = distinct(samples, 'job').flatMap((job) =>
    distinct(samples, 'client').map((client, index) => [
      index === 0 ? OPERATIONS[job] : '',
      CLIENTS[client],
      ...['own', 'kernel', 'helpers'].map((field) => spread(valuesOf(samples, { job, client }, field))),
    ]),
  );
  return [
    `Microseconds of the daemon's processor time; medians (lowest–highest) of ${rounds} rounds.`,
    table(['Work', 'Client', 'Own code', 'In the kernel', "V8's threads"], rows),
  ].join('\n\n');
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
      spread(calls),
    ];
  });
  const peaks = streams.map(({ direction, bytes, peakMib }) => [
    `${direction === 'read' ? 'Read' : 'Write'} ${figure(bytes / 2 ** 30)} GiB`,
    figure(peakMib),
    figure(LIBRARY_BOUND_MIB),
  ]);
  return [
    table(['With 5 ms', '`nfs41 cp -r`, s', '`cp -r` on fuse-nfs, s', 'Ratio', 'Calls'], copies),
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

function pnfs({ samples, dataServers, link }) {
  const rates = (job, option) => valuesOf(samples, { job, option });
  return table(
    [`Each link held to ${link} MiB/s`, '`nopnfs`', `${dataServers} data servers`, 'Ratio'],
    distinct(samples, 'job').map((job) => [
      heading(job),
      spread(rates(job, 'nopnfs')),
      spread(rates(job, 'pnfs')),
      figure(median(rates(job, 'pnfs')) / median(rates(job, 'nopnfs')), '×'),
    ]),
  );
}

export const TABLES = {
  comparison,
  machine,
  speed,
  cost,
  everyday,
  hints,
  postgresql,
  calls,
  scaling,
  latency,
  restart,
  library,
  pnfs,
  directory,
};
