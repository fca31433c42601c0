// File calls are synchronous, which makes each operation atomic. These are the only two real waits.
import { fsync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { promisify } from 'node:util';

export interface Disk {
  /** Puts a file or a directory on stable storage. */
  sync(descriptor: number): Promise<void>;
  /** Lets other calls run between the pieces of a long operation. */
  pause(): Promise<void>;
}

export const realDisk: Disk = { sync: promisify(fsync), pause: (): Promise<void> => setImmediate() };

/** For tests: nothing waits for the event loop, so a virtual clock sees all work finish at once. */
export const instantDisk: Disk = {
  sync: async (): Promise<void> => {},
  pause: async (): Promise<void> => {},
};
