// A second process that makes system calls when asked, since a process's locks never block itself.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import * as systemCalls from './system-calls.js';

const thisFile = fileURLToPath(import.meta.url);

/** `call(name, ...values)` runs a function of node:fs, system-calls.js or these modules there, one at a time. */
export function startPeer(...moduleUrls) {
  const child = fork(thisFile, moduleUrls, { cwd: '/', execArgv: [], serialization: 'advanced' });
  const exited = once(child, 'exit');
  const waiting = [];
  child.on('message', ({ value, failure }) => {
    const { resolve, reject } = waiting.shift();
    if (failure) reject(Object.assign(new Error(failure.message), failure));
    else resolve(value);
  });
  child.once('exit', (_, signal) => {
    if (signal === 'SIGBUS') waiting.shift()?.reject(Object.assign(new Error(signal), { code: signal }));
  });
  return {
    call: (...request) =>
      new Promise((resolve, reject) => {
        waiting.push({ resolve, reject });
        child.send(request);
      }),
    /** A signal that the peer handles, and that does not restart its system call. */
    interrupt: () => child.kill('SIGUSR2'),
    async kill() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}

if (process.argv[1] === thisFile) {
  const { default: koffi } = await import('koffi');
  const functions = { ...fs, ...systemCalls };
  for (const url of process.argv.slice(2)) Object.assign(functions, await import(url));
  process.on('SIGUSR2', () => {});
  koffi.load(null).func('int siginterrupt(int, int)')(12, 1);
  process.on('message', ([name, ...values]) => {
    try {
      process.send({ value: functions[name](...values) });
    } catch ({ message, code }) {
      process.send({ failure: { message, code } });
    }
  });
}
