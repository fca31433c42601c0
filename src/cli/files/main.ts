import { runCommand } from '../command-line.ts';
import { filesCommand } from './command.ts';

await runCommand(filesCommand());
