// What the launcher starts. It has checked these arguments, and shown their warnings.
import { keepMount } from './keeping.ts';
import { parseRequest } from './request.ts';

const [source = '', mountPoint = '', optionText = '', verbose] = process.argv.slice(2);
await keepMount(parseRequest(source, mountPoint, optionText, verbose !== undefined), 'launched');
