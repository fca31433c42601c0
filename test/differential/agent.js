import { fork } from 'node:child_process';
import { onCleanUp } from '../support/index.js';

/** Far longer than a restart's grace period takes on a loaded machine. */
const STUCK_SECONDS = 100;

/** Starts a process of `user`. Returns a function that makes one call there, and gives `{ value }` or `{ error }`. */
export function startAgent(user) {
  const child = fork(new URL('agent-main.js', import.meta.url), [JSON.stringify(user)], {
    cwd: '/',
    execArgv: [],
    serialization: 'advanced',
  });
  // Its end is not awaited, since a stuck one ends only with its mount.
  onCleanUp(() => child.kill('SIGKILL'));
  let settle;
  child.on('message', (outcome) => settle(outcome));
  child.on('exit', (status, signal) => settle?.(new Error(`the process ended with ${signal ?? status}`)));
  return (...request) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(reject, STUCK_SECONDS * 1000, new Error(`stuck for ${STUCK_SECONDS} s`));
      settle = (outcome) => {
        clearTimeout(timer);
        (outcome instanceof Error ? reject : resolve)(outcome);
      };
      child.send(request);
    });
}
