// Where this package's own files are, in a checkout and in every kind of install.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../../${relative}`, import.meta.url));
}

function manifest(): { version: string; bin: Record<string, string> } {
  return JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
}

export function packageVersion(): string {
  return manifest().version;
}

/** The names under which mount(8) looks for this package, one for each type. */
export function helperNames(): string[] {
  return Object.keys(manifest().bin).filter((name) => name.startsWith('mount.'));
}

/** The commands that users run. Each has a manual and a completion. */
export function commandNames(): string[] {
  return Object.keys(manifest().bin).filter((name) => !name.startsWith('mount.'));
}

/** The file commands are for every user, and the others for administration. */
export function manualSection(command: string): number {
  return command === 'nfs41' ? 1 : 8;
}

/** Where a command's manual lies below a directory of manuals. */
export function manualPath(command: string): string {
  const section = manualSection(command);
  return `man${section}/${command}.${section}`;
}
