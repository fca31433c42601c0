// What the launcher starts. It has checked these arguments, and shown their warnings.
import { runDaemon } from './daemon.ts';
import { parseRequest } from './request.ts';

const [source = '', mountPoint = '', optionText = '', verbose] = process.argv.slice(2);
await runDaemon(parseRequest(source, mountPoint, optionText, verbose !== undefined), 'launched');
