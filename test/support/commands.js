import { spawn } from 'node:child_process';
import { watchProcessGroup } from './cleanup.js';
import { withPublicPaths } from './public-copy.js';
import { waitFor } from './wait.js';

/** Users that need no entry in /etc/passwd. */
export const users = {
  alice: { uid: 1501, gid: 1501 },
  bob: { uid: 1502, gid: 1502 },
  carol: { uid: 1503, gid: 1503 },
};

/** Makes any text one word of a shell script. */
export function quote(text) {
  return `'${String(text).replaceAll("'", `'\\''`)}'`;
}

/** The words that run `command`: a bash script, which stops at its first failure, or a list of words. */
export function commandLine(command, { cwd, user, env = {}, wrapper = [] } = {}) {
  // A top-level bash reads ~/.bashrc when its input is a socket, as Node's pipes are.
  const words =
    typeof command === 'string' ? ['bash', '--norc', '-e', '-o', 'pipefail', '-c', command] : command;
  const groups = user?.groups?.length ? `--groups=${user.groups.join(',')}` : '--clear-groups';
  const identity = user ? ['setpriv', `--reuid=${user.uid}`, `--regid=${user.gid ?? user.uid}`, groups] : [];
  const unset = Object.keys(env).flatMap((name) => (env[name] === undefined ? ['-u', name] : []));
  const set = Object.keys(env).flatMap((name) => (env[name] === undefined ? [] : `${name}=${env[name]}`));
  // `env` changes directory because spawn would block this process until the mount had answered.
  return [
    'env',
    ...(cwd ? ['-C', cwd] : []),
    ...unset,
    ...set,
    ...identity,
    ...wrapper,
    ...words.map(String),
  ];
}

/** Adds `waitForOutput` and `succeeded` to a command that runs here or in the guest. */
export function observe(command, running) {
  let ended = false;
  const exited = running.exited.finally(() => {
    ended = true;
  });
  const describe = (what) =>
    `${[command].flat().join(' ')}\n${what}\n${running.stdout().slice(-4000)}${running.stderr().slice(-4000)}`;
  return {
    ...running,
    exited,
    hasExited: () => ended,
    /** Like `waitFor`, but fails with the command's output as soon as the command has ended. */
    waitUntil: (condition, what, timeout = 120_000) =>
      waitFor(
        async () => {
          const endedBefore = ended;
          const value = await condition();
          if (!value && endedBefore) throw new Error('it ended first');
          return value;
        },
        { timeout, what: 'it' },
      ).catch((error) => {
        throw new Error(describe(`waiting for ${what}: ${error.message}`));
      }),
    waitForOutput(pattern, timeout) {
      const text = () => running.stdout() + running.stderr();
      const seen = () => (typeof pattern === 'string' ? text().includes(pattern) : pattern.exec(text()));
      return this.waitUntil(seen, `the output ${pattern}`, timeout);
    },
    async succeeded() {
      const result = await exited;
      if (result.status !== 0) throw new Error(describe(`ended with ${result.signal ?? result.status}`));
      return result;
    },
  };
}

/**
 * Starts a command in a process group of its own, which is killed after `timeout` ms.
 * Without `input` its standard input stays open, as `stdin`.
 */
export function start(command, { input, timeout = 0, ...options } = {}) {
  const line = commandLine(command, options);
  const [program, ...words] = options.user ? line.map(withPublicPaths) : line;
  const child = spawn(program, words, { detached: true });
  const forget = watchProcessGroup(child.pid, timeout);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  // A command need not read its input.
  child.stdin.on('error', () => {});
  if (input !== undefined) child.stdin.end(input);
  let closed = false;
  const exited = new Promise((resolve, reject) => {
    child.once('error', reject).once('close', (status, signal) => {
      closed = true;
      forget();
      resolve({ status, signal, ...output });
    });
  });
  return observe(command, {
    pid: child.pid,
    stdin: child.stdin,
    stdout: () => output.stdout,
    stderr: () => output.stderr,
    exited,
    /** Signals the whole group. */
    kill(signal = 'SIGKILL') {
      try {
        if (!closed) process.kill(-child.pid, signal);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
    },
  });
}

/** Makes a `run` from a `start`: it waits for the end, and throws on failure unless `check` is false. */
export function runner(startCommand) {
  return (command, { check = true, ...options } = {}) => {
    const running = startCommand(command, { input: '', timeout: 300_000, ...options });
    return check ? running.succeeded() : running.exited;
  };
}

export const run = runner(start);

/** `start` and `run` with `cwd` as their directory. */
export function commandsIn(cwd, startCommand = start) {
  const startThere = (command, options) => startCommand(command, { cwd, ...options });
  return { start: startThere, run: runner(startThere) };
}
