// node bench/publish.js [RESULTS.json]
//
// Takes the sections of a run into bench/results.json, and writes docs/performance.md's tables and its
// chart from that file. Sections that the run left out stay as they were.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot } from '../test/support/project.js';
import { chart } from './chart.js';
import { TABLES } from './tables.js';

const [store, page, picture] = ['bench/results.json', 'docs/performance.md', 'docs/performance.svg'].map(
  (path) => join(projectRoot, path),
);
const source = process.argv[2] ?? join(projectRoot, 'build/bench.json');
if (!existsSync(source)) {
  console.error(`publish: there is no ${source}; run "npm run bench" first`);
  process.exit(1);
}
const read = (path) => JSON.parse(readFileSync(path, 'utf8'));
const results = { ...(existsSync(store) && read(store)), ...read(source) };
const rounded = (_, value) => (typeof value === 'number' ? Number(value.toFixed(3)) : value);
writeFileSync(store, `${JSON.stringify(results, rounded).replaceAll('},{', '},\n{')}\n`);
const filled = readFileSync(page, 'utf8').replace(/<!-- (\w+) -->\n.*?<!-- end -->/gs, (whole, name) =>
  results[name] ? `<!-- ${name} -->\n${TABLES[name](read(store)[name])}\n<!-- end -->` : whole,
);
writeFileSync(page, filled);
if (results.speed) writeFileSync(picture, chart(results.speed));
