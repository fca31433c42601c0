import { join } from 'node:path';
import { temporaryDirectory } from './cleanup.js';
import { start } from './commands.js';
import { makeExportDirectory } from './disk.js';
import { freePort, isListening } from './ports.js';
import { bin } from './project.js';
import { superviseServer } from './server-process.js';

/** nfs41-serve on loopback, exporting a new directory as /. `args` are more words for its command line. */
export async function startReferenceServer(options = {}) {
  const { address = '127.0.0.1', port = await freePort(), lease = 15, args = [], env, user } = options;
  const home = temporaryDirectory('serve');
  const directory = await makeExportDirectory(options.directory ?? join(home, 'export'), options);
  const command = [
    bin('nfs41-serve'),
    directory,
    '--listen',
    address,
    '--port',
    port,
    '--lease',
    lease,
    ...args,
  ];
  if (!options.squash) command.push('--no-root-squash');
  if (options.readOnly) command.push('--read-only');
  return superviseServer({ host: address, port, path: '/', directory, lease }, async () => {
    const child = start(command, { user, env: { XDG_STATE_HOME: join(home, 'state'), ...env } });
    await child.waitUntil(() => isListening(address, port), 'nfs41-serve to listen');
    return child;
  });
}
