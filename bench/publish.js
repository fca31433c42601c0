// node bench/publish.js [RESULTS.json]
//
// Takes the sections of a run into bench/results.json, and writes docs/performance.md's tables and its
// chart, and the README's tables, from that file.
// Sections that the run left out stay as they were.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot } from '../test/support/project.js';
import { chart } from './chart.js';
import { headline, TABLES } from './tables.js';

const [store, page, picture, readme] = [
  'bench/results.json',
  'docs/performance.md',
  'docs/performance.svg',
  'README.md',
].map((path) => join(projectRoot, path));
const source = process.argv[2] ?? join(projectRoot, 'build/bench.json');
if (!existsSync(source)) {
  console.error(`publish: there is no ${source}; run "npm run bench" first`);
  process.exit(1);
}
const read = (path) => JSON.parse(readFileSync(path, 'utf8'));
const results = { ...(existsSync(store) && read(store)), ...read(source) };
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

fill(page, (name) => stored[name] && TABLES[name](stored[name]));
fill(readme, () => stored.speed && stored.calls && headline(stored));
if (stored.speed) writeFileSync(picture, chart(stored.speed));
