import { runCommand } from '../command-line.ts';
import { EXIT_MOUNT_FAILED } from '../usage-error.ts';
import { mountCommand } from './command.ts';

await runCommand(mountCommand(), EXIT_MOUNT_FAILED);
