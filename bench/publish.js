// node bench/publish.js [--sections LIST] [RESULTS.json]
//
// Takes the sections of a run into bench/results.json, and from that file writes their tables in
// the manual and the README, and the chart. Other sections stay as they were.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { projectRoot } from '../test/support/project.js';
import { chart } from './chart.js';
import { headline, TABLES } from './tables.js';

const [store, picture, readme, ...pages] = [
  'bench/results.json',
  'docs/performance.svg',
  'README.md',
  'docs/performance.md',
  'docs/advice.md',
  'docs/pnfs.md',
  'docs/restart.md',
].map((path) => join(projectRoot, path));
const command = new Command('node bench/publish.js')
  .argument('[results]', 'of a run', join(projectRoot, 'build/bench.json'))
  .option('--sections <list>', 'take only these from the run', (text) => text.split(','))
  .parse();
const [source] = command.processedArgs;
if (!existsSync(source)) command.error(`publish: there is no ${source}; run "npm run bench" first`);
const read = (path) => JSON.parse(readFileSync(path, 'utf8'));
const measured = read(source);
const { sections = Object.keys(measured) } = command.opts();
const missing = sections.find((name) => !Object.hasOwn(measured, name));
if (missing !== undefined)
  command.error(
    `publish: ${source} has no section "${missing}"; choose from ${Object.keys(measured).join(', ')}`,
  );
const results = {
  ...(existsSync(store) && read(store)),
  ...Object.fromEntries(sections.map((name) => [name, measured[name]])),
};
if (JSON.stringify(results.machine) !== JSON.stringify(measured.machine))
  command.error(
    'publish: the stored figures are from another machine or version; add machine to --sections to take it anyway',
  );
const rounded = (_, value) => (typeof value === 'number' ? Number(value.toFixed(3)) : value);
writeFileSync(store, `${JSON.stringify(results, rounded).replaceAll('},{', '},\n{')}\n`);
const stored = read(store);

/** Rewrites what stands between `<!-- NAME -->` and `<!-- end -->`, where `textOf` has a text for NAME. */
function fill(path, textOf) {
  const filled = readFileSync(path, 'utf8').replace(/<!-- (\w+) -->\n.*?<!-- end -->/gs, (whole, name) => {
    const text = textOf(name);
    return text ? `<!-- ${name} -->\n${text}\n<!-- end -->` : whole;
  });
  writeFileSync(path, filled);
}

for (const page of pages) fill(page, (name) => sections.includes(name) && TABLES[name](stored[name]));
if (sections.includes('speed') || sections.includes('calls'))
  fill(readme, () => stored.speed && stored.calls && headline(stored));
if (sections.includes('speed')) writeFileSync(picture, chart(stored.speed));
