// Mounting as a person does: with the command, which leaves a daemon that is no child of the test.
import { readdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { bin, isMounted, onCleanUp, run, waitFor } from '../../support/index.js';

/** The daemons whose arguments name `path`, which is a test's own temporary directory. */
export function daemonsOf(path: string, entry = 'daemon-main.js'): number[] {
  const names = (pid: string) => {
    try {
      // Reading the arguments of a process that is stuck on a mount can block, so look at the name first.
      if (!/^(nfs41-mount|node|MainThread)$/m.test(readFileSync(`/proc/${pid}/comm`, 'utf8'))) return false;
      const words = readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0');
      return words[1]?.endsWith(`/${entry}`) && words.includes(path);
    } catch {
      return false;
    }
  };
  return readdirSync('/proc').filter(names).map(Number);
}

/** The keepers come first. */
export const processesOf = (path: string) => [...daemonsOf(path, 'keeper-main.js'), ...daemonsOf(path)];

export function killDaemonsInTheEnd(path: string) {
  onCleanUp(() => {
    for (const pid of processesOf(path)) process.kill(pid, 'SIGKILL');
  });
}

export function launch(source: string, path: string, options: string, { before = [], ...settings } = {}) {
  killDaemonsInTheEnd(path);
  return run([...before, bin('nfs41-mount'), '-o', options, source, path], { check: false, ...settings });
}

export async function unmount(path: string) {
  await run(['umount', path]);
  await waitFor(() => processesOf(path).length === 0);
}

export const SILENT_SUCCESS = { status: 0, stdout: '', stderr: '' };

/** One line with a cause and a remedy, the right status, and nothing left behind. */
export function expectFailure(result, status: number, line: RegExp, path: string) {
  expect(result.stderr).toMatch(/^nfs41-mount: [^\n]+; [^\n]+\n$/);
  expect(result.stderr).toMatch(line);
  expect([result.status, result.stdout, isMounted(path), processesOf(path)]).toEqual([status, '', false, []]);
}
