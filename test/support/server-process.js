import { onCleanUp } from './cleanup.js';
import { commandsIn } from './commands.js';

/** What `mount` needs to know of a server. */
export function exportAt(host, port, path) {
  return { host, port, path, source: `${host.includes(':') ? `[${host}]` : host}:${path}` };
}

/**
 * A server that runs as a child and can be crashed and frozen.
 * `launch` starts it, and resolves to the running command once it serves.
 */
export async function superviseServer({ host, port, path, directory, lease, log }, launch) {
  let child = await launch();
  const server = {
    ...exportAt(host, port, path),
    directory,
    lease,
    run: commandsIn(directory).run,
    get pid() {
      return child.pid;
    },
    log: log ?? (() => child.stdout() + child.stderr()),
    async kill(signal = 'SIGKILL') {
      child.kill(signal);
      await child.exited;
    },
    async start() {
      child = await launch();
    },
    /** A crash and a new start with the same files and port. */
    async restart() {
      await server.kill();
      await server.start();
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
    stop: onCleanUp(() => server.kill()),
  };
  return server;
}
