import { Command } from 'commander';
import { runCommand } from '../command-line.ts';
import { demo } from './demo.ts';

await runCommand(
  new Command('demo')
    .description('Serves a temporary directory, mounts it, does some work there and cleans up.')
    .option('--keep', 'stay mounted until Ctrl-C')
    .action(demo),
);
