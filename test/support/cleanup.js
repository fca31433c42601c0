// What the harness starts is stopped in order by `cleanUp`. A janitor process backs that up, since
// a process that is killed, or stuck in a call to a mount, runs no handler and no timer.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

let janitor;
const stoppers = new Set();

function hireJanitor() {
  if (janitor) return janitor;
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'nfs41-')));
  chmodSync(directory, 0o755);
  const child = spawn('bash', [fileURLToPath(new URL('janitor', import.meta.url)), directory], {
    cwd: '/',
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  child.unref();
  child.stdin.unref();
  janitor = { directory, child };
  return janitor;
}

/** A new directory that every user may enter. It goes in the end, with whatever is mounted below it. */
export function temporaryDirectory(name = 'directory') {
  const directory = mkdtempSync(join(hireJanitor().directory, `${name}-`));
  chmodSync(directory, 0o755);
  return directory;
}

/** Has a process group killed in the end, or after `deadline` ms. Returns how to call that off. */
export function watchProcessGroup(pid, deadline = 0) {
  const { stdin } = hireJanitor().child;
  stdin.write(`watch ${pid} ${Math.ceil(deadline / 1000)}\n`);
  return () => stdin.writable && stdin.write(`forget ${pid}\n`);
}

/** Has `cleanUp` call `stop`. Returns a function that does so sooner; it runs once either way. */
export function onCleanUp(stop) {
  let stopping;
  const stopOnce = () => {
    stoppers.delete(stopOnce);
    stopping ??= (async () => stop())();
    return stopping;
  };
  stoppers.add(stopOnce);
  return stopOnce;
}

/** Stops everything, newest first. vitest calls it after each file; a script calls it itself. */
export async function cleanUp() {
  const failures = [];
  for (const stop of [...stoppers].reverse()) await stop().catch((error) => failures.push(error));
  if (janitor) {
    const { child } = janitor;
    janitor = undefined;
    child.ref();
    child.stdin.end();
    await once(child, 'exit');
  }
  if (failures.length > 0) throw failures[0];
}
