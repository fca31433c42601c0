import { connect } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { temporaryDirectory } from './cleanup.js';
import { startReferenceServer } from './reference-server.js';

/**
 * nfs41-serve with pNFS data servers: a number of them, or what to give `--data-server` for each.
 * Its `control` takes the words of a command for `--control`, and resolves to the result.
 */
export async function startStripedServer({ dataServers = 3, args = [], ...options } = {}) {
  const socket = join(temporaryDirectory('control'), 'socket');
  const endpoints = Array.isArray(dataServers) ? dataServers : Array(dataServers).fill('0');
  const flags = [...endpoints.flatMap((each) => ['--data-server', each]), '--control', socket];
  const server = await startReferenceServer({ ...options, args: [...flags, ...args] });
  server.control = async (...words) => {
    const connection = connect(socket);
    connection.write(`${words.join(' ')}\n`);
    for await (const line of createInterface(connection)) {
      connection.destroy();
      const { result, error } = JSON.parse(line);
      if (error) throw new Error(error);
      return result;
    }
  };
  return server;
}
