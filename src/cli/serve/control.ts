// --control: a socket on which a test stops servers and has layouts recalled. A line in, a line of JSON out.
import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import type { DataServer } from '../../server/pnfs/data-server.ts';
import type { Server } from '../../server/server.ts';
import type { Service } from '../../server/service.ts';
import { parseChoice, parseInteger } from '../values.ts';
import { announceable, parseEndpoint } from './data-servers.ts';

const LONGEST_LINE = 8192;
/** sun_path, less its NUL. Node would cut a longer path short. */
const LONGEST_PATH = 107;

function commandsOf(server: Server): Record<string, (rest: string) => unknown> {
  const { dataServers, faults } = server;
  function dataServer(text: string): DataServer {
    if (dataServers.length === 0) throw new Error('there are no data servers');
    return dataServers[parseInteger(`data server ${text}`, text, 0, dataServers.length - 1)] as DataServer;
  }
  const chosen = (text: string): Service => (text === '' ? server : dataServer(text));
  return {
    counts: () => ({ ...server.work, dataServers: dataServers.map(({ work }) => work) }),
    stop: (which) => chosen(which).stop(),
    start: (which) => chosen(which).start(),
    restart: (which) => chosen(which).restart(),
    'track-unstable': () => faults.trackUnstable(),
    'power-cut': (which) => chosen(which).stop({ loseUnstable: true }),
    layouts: () => server.layouts(),
    recall: (path) => faults.recallLayouts(path || undefined),
    'recall-all': () => faults.recallLayouts(undefined, 'all'),
    'change-device': (rest) => {
      const [which = '', list = ''] = rest.split(' ');
      const changed = dataServer(which);
      const fallback = changed.endpoints[0]?.address ?? '';
      changed.endpoints = list.split(',').map((one) => announceable(parseEndpoint(one, one), fallback));
      return faults.changeDevice();
    },
    'replace-device': () => faults.replaceDevice(),
  };
}

async function converse(socket: Socket, commands: ReturnType<typeof commandsOf>): Promise<void> {
  let unread = '';
  for await (const text of socket.setEncoding('utf8').iterator({ destroyOnReturn: false })) {
    const lines = (unread + text).split('\n');
    unread = lines.pop() ?? '';
    for (const line of lines) {
      const [word = '', ...rest] = line.trim().split(' ');
      let reply: object;
      try {
        const command = commands[parseChoice(`the command ${word}`, word, Object.keys(commands))];
        reply = { result: (await command?.(rest.join(' '))) ?? null };
      } catch (error) {
        reply = { error: messageOf(error) };
      }
      socket.write(`${JSON.stringify(reply)}\n`);
    }
    if (unread.length > LONGEST_LINE) break;
  }
  socket.end();
}

/** A server that was killed leaves its socket behind. */
async function removeIfAbandoned(path: string): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return;
  const probe = connect(path);
  await once(probe, 'connect').catch((error) => error.code === 'ECONNREFUSED' && rmSync(path));
  probe.destroy();
}

/** Only the server's user may connect. Returns what closes the socket. */
export async function listenForControl(path: string, server: Server): Promise<() => void> {
  const commands = commandsOf(server);
  const listener = createServer({ allowHalfOpen: true }, (socket) => {
    socket.unref().on('error', () => {});
    converse(socket, commands).catch(() => socket.destroy());
  });
  try {
    if (Buffer.byteLength(path) > LONGEST_PATH) throw new Error('the path is too long for a socket');
    await removeIfAbandoned(path);
    await once(listener.listen({ path }), 'listening');
    chmodSync(path, 0o600);
  } catch (error) {
    listener.close();
    throw new RemedyError(
      'EINVAL',
      `cannot listen on ${path} (${messageOf(error)})`,
      'give --control another path',
    );
  }
  return () => void listener.close();
}
