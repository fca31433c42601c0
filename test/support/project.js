import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const projectRoot = resolve(fileURLToPath(new URL('../..', import.meta.url)));

/** The path of one of the project's commands. */
export function bin(name) {
  return join(projectRoot, 'bin', name);
}
