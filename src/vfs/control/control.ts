// The extended attributes under system.nfs41., through which programs and nfs41ctl steer the mount.
// They are never listed and never go to the server. Arguments are the value of a setxattr, or follow
// a colon in the name of a getxattr, which also works on a read-only mount and yields JSON.

import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError, RemedyError } from '../../base/errors.ts';
import { LOG_LEVELS, messageOf } from '../../base/log.ts';
import type { Mount } from '../calls/mount.ts';
import type { Caller, FileSystem } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { Processes } from '../trace/processes.ts';
import { Tracer } from '../trace/tracer.ts';
import { AdviceCommands } from './advice-commands.ts';
import { CONTROL_PREFIX, parseTag, parseTuning } from './arguments.ts';
import { FileCommands } from './file-commands.ts';
import { Jobs } from './jobs.ts';
import { type Controls, statsOf, statusOf } from './reports.ts';
import { oneOf, watchCommands } from './watch-commands.ts';

/** Goes up when a command or a reply changes in a way that old callers would not survive. */
export const CONTROL_VERSION = 1;

/** How long `status` waits to learn what the server has. */
const SURVEY_PATIENCE = 500;
const REFUSALS_KEPT = 256;
/** A reply may grow between a caller's call for its size and the one for its bytes. Spaces make that rare. */
const REPLY_GRAIN = 256;

type Command = (caller: Caller, inode: Inode, text: string) => unknown;

function commandsOf(mount: Mount, controls: Controls, jobs: Jobs, tracer: Tracer): Record<string, Command> {
  const advice = new AdviceCommands(mount);
  const files = new FileCommands(mount, jobs, advice);
  const requireOwner = ({ uid }: Caller, verb: string): void => {
    if (uid === 0 || uid === mount.settings.ownerUid) return;
    throw new RemedyError('EPERM', `only root and the user who mounted may ${verb}`, 'run it as one of them');
  };
  return {
    version: () => ({ version: CONTROL_VERSION }),
    async status(): Promise<unknown> {
      await survey(mount);
      return { ...statusOf(mount, controls), watchers: tracer.watcherCount };
    },
    stats: (_caller, _inode, text) => statsOf(mount, controls, text === 'histograms'),
    loglevel(caller, _inode, text): unknown {
      const log = controls.daemon?.log;
      if (log && text !== '') {
        requireOwner(caller, 'change the log level');
        log.level = oneOf(text, LOG_LEVELS);
      }
      return { level: log?.level };
    },
    advice: (caller, inode, text) =>
      text === '' ? { hints: files.adviceOn(inode) } : files.advise(caller, inode, text),
    'advice-list': ({ uid }, inode, from) => advice.list(uid, inode, from),
    'advice-reload'(caller): unknown {
      requireOwner(caller, 'reload the advice file');
      return advice.reload();
    },
    initialize: (caller, inode, text) => files.initialize(caller.credential(), inode, text),
    job: ({ uid }, { node }, id) => jobs.find(uid, node, id).report,
    cancel({ uid }, { node }, id): unknown {
      const job = jobs.find(uid, node, id);
      job.cancelled = true;
      return job.report;
    },
    restart(caller, _inode, text): unknown {
      requireOwner(caller, 'restart the daemon');
      return controls.daemon?.restarts.restart(text) ?? {};
    },
    remount(caller, _inode, text): unknown {
      requireOwner(caller, 'remount');
      return controls.daemon?.restarts.remount(text, statusOf(mount, controls).options ?? []) ?? {};
    },
    async tag(caller, _inode, text): Promise<unknown> {
      requireOwner(caller, 'set the tag');
      await controls.client.setTag(parseTag(text));
      return { tag: controls.client.status().tag };
    },
    async tune(caller, _inode, text): Promise<unknown> {
      requireOwner(caller, 'tune the session');
      await controls.client.tune(parseTuning(text));
      const { slots, maxRequest, maxResponse } = controls.client.status();
      return { slots: slots.granted, maxRequest, maxResponse };
    },
  };
}

function survey({ clock, inodes: { root } }: Mount): Promise<void> | undefined {
  if (!root.server.client.responding) return undefined;
  return new Promise((resolve) => {
    const timer = clock.after(SURVEY_PATIENCE, resolve);
    void root.volume.dataCalls.capabilities.survey(root.fileHandle).then(() => {
      timer.cancel();
      resolve();
    });
  });
}

/** A Buffer is JSON already. */
function replyOf(result: unknown): Buffer {
  const json = Buffer.isBuffer(result) ? result : Buffer.from(JSON.stringify(result));
  const reply = Buffer.alloc(Math.ceil(json.length / REPLY_GRAIN) * REPLY_GRAIN, ' ');
  json.copy(reply);
  return reply;
}

/** Adds the commands to `fileSystem`. */
export function addControl(fileSystem: FileSystem, mount: Mount, controls: Controls): FileSystem {
  const jobs = new Jobs();
  const processes = new Processes((threadId) => controls.daemon?.threadStatus(threadId) ?? '');
  const tracer = new Tracer(mount, processes, (listener) => controls.client.listenToReplies(listener));
  // An errno is all that a failed call can carry, so its words wait here for the same thread to ask.
  const refusals = new LRUCache<string, string>({ max: REFUSALS_KEPT });
  const threadOf = ({ uid, pid }: Caller): string => `${uid} ${pid}`;
  const commands = new Map<string, Command>([
    ...Object.entries(commandsOf(mount, controls, jobs, tracer)),
    ...Object.entries(watchCommands(mount, tracer)),
    ['error', (caller) => ({ message: refusals.get(threadOf(caller)) })],
  ]);

  const run = async (caller: Caller, node: number, name: ByteString, value?: string): Promise<Buffer> => {
    const [verb = '', ...inName] = name.slice(CONTROL_PREFIX.length).split(':');
    const command = commands.get(verb);
    if (!command) throw new ErrnoError('ENODATA');
    try {
      // Shells end a value with a newline, and C programs with a NUL.
      const parts = [inName.join(':'), value?.replace(/\0$/, '').trim()].filter(Boolean);
      if (value !== undefined && parts.length === 0)
        throw new RemedyError('EINVAL', 'the value is empty', 'give the arguments');
      return replyOf(await command(caller, mount.inodes.get(node), parts.join(',')));
    } catch (error) {
      refusals.set(threadOf(caller), messageOf(error).slice(0, 1024));
      throw error;
    }
  };

  const { getxattr, setxattr, removexattr, shutDown } = fileSystem;
  const additions: Partial<FileSystem> = {
    tracer,
    getxattr: (caller, node, name) => (name.startsWith(CONTROL_PREFIX) ? run : getxattr)(caller, node, name),
    async setxattr(caller, node, name, value, flags) {
      if (name.startsWith(CONTROL_PREFIX)) await run(caller, node, name, value.toString('latin1'));
      else await setxattr(caller, node, name, value, flags);
    },
    async removexattr(caller, node, name) {
      if (name === `${CONTROL_PREFIX}advice`) await run(caller, node, name, 'none');
      else await removexattr(caller, node, name);
    },
    async shutDown() {
      tracer.stop();
      await jobs.cancelAll();
      await shutDown();
    },
  };
  return Object.assign(fileSystem, additions);
}
