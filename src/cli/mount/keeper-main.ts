// What the first daemon of a launched mount starts, once it serves.
import type { Adoption } from './holdings.ts';
import { keepMount } from './keeping.ts';
import { parseExport } from './request.ts';

const [source = '', mountPoint = '', optionText = '', text = ''] = process.argv.slice(2);
const adoption: Adoption = JSON.parse(text);
const request = {
  ...parseExport(source, optionText),
  mountPoint,
  descriptor: undefined,
  optionText,
  verbose: false,
};
await keepMount(request, adoption.holdings, adoption);
