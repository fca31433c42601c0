import { runCommand } from '../command-line.ts';
import { serveCommand } from './command.ts';

await runCommand(serveCommand());
