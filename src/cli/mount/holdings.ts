// What a keeper holds, and how the first daemon of a launched mount starts one. That daemon mounts first, so that
// the command does not wait for a second start of Node.
import { type StdioOptions, spawn } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt } from '../../base/attempt.ts';
import { KeeperLink } from '../../restart/keeper/link.ts';
import { type Holdings, KEEPER_VERSION, type Serving } from '../../restart/keeper/messages.ts';
import { createSharedMemory } from '../../sys/process/shared-memory.ts';
import { socketPair } from '../../sys/sockets/descriptor-passing.ts';
import { withAbsolutePaths } from '../options/remount.ts';
import { openLog } from './daemon-log.ts';
import type { MountRequest } from './request.ts';

export const DAEMON = fileURLToPath(new URL('./daemon-main.js', import.meta.url));
const KEEPER = fileURLToPath(new URL('./keeper-main.js', import.meta.url));

/** The last argument of a keeper that a daemon starts, as JSON. */
export interface Adoption {
  readonly holdings: Holdings;
  readonly pid: number;
  readonly serving: Serving;
}

export const isBelow = (path: string, directory: string): boolean =>
  `${path}/`.startsWith(join(directory, '/'));

/** A successor could not be loaded from under the mount, and libfuse keeps its own state. */
function canBeKept({ options, mountPoint, descriptor }: MountRequest): boolean {
  if (options.driver !== 'kernel') return false;
  // The C library only reads links, which does not wait for an automount or fail on a dead mount.
  const covered =
    descriptor === undefined && (attempt(() => realpathSync.native(mountPoint)) ?? resolve(mountPoint));
  return !covered || ![DAEMON, process.execPath].some((path) => isBelow(path, covered));
}

/** `undefined` if the mount is to have no keeper. */
export function createHoldings(request: MountRequest): Holdings | undefined {
  const { logFile } = request.options;
  if (!canBeKept(request)) return undefined;
  return attempt(() => ({
    logFile: logFile === undefined ? undefined : openLog(logFile),
    journal: createSharedMemory('nfs41-journal'),
    shelves: socketPair('datagram'),
  }));
}

/** Adds a channel and the holdings to a child's descriptors, and yields their numbers there. */
export function passOn(
  stdio: Exclude<StdioOptions, string>,
  { journal, shelves, logFile }: Holdings,
): Holdings {
  const pass = (own: number): number => stdio.push(own) - 1;
  stdio.push('ipc');
  return {
    journal: pass(journal),
    shelves: [pass(shelves[0]), pass(shelves[1])],
    logFile: logFile === undefined ? undefined : pass(logFile),
  };
}

/** The line to a keeper that starts when this daemon says that it serves. */
export function ownKeeper(request: MountRequest): KeeperLink | undefined {
  const own = createHoldings(request);
  if (!own) return undefined;
  const words = [KEEPER, request.source.text, request.mountPoint, withAbsolutePaths(request.optionText)];
  const job = {
    ...own,
    version: KEEPER_VERSION,
    foreground: false,
    restarts: 0,
    planned: false,
    faults: 0,
    logLevel: undefined,
  };
  return KeeperLink.starting(job, (serving) => {
    const stdio: StdioOptions = ['ignore', 'ignore', 'ignore'];
    const adoption: Adoption = { holdings: passOn(stdio, own), pid: process.pid, serving };
    return spawn(process.execPath, [...process.execArgv, ...words, JSON.stringify(adoption)], {
      stdio,
      detached: true,
    });
  });
}
