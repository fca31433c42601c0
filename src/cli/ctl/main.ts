import { runCommand } from '../command-line.ts';
import { ctlCommand } from './command.ts';

await runCommand(ctlCommand());
