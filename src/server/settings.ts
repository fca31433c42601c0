import type { Clock, RandomBytes } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { MinorVersion } from '../protocol/types.ts';
import type { Disk } from './files/disk.ts';
import type { ServerLimits } from './limits.ts';
import type { Striping } from './pnfs/striping.ts';

export interface ServerSettings {
  /** Exported as `/`. */
  readonly directory: string;
  readonly readOnly: boolean;
  readonly rootSquash: boolean;
  /** Also the length of the grace period. */
  readonly leaseSeconds: number;
  readonly delegations: boolean;
  /** Grants CREATE_SESSION4_FLAG_PERSIST. */
  readonly persist: boolean;
  readonly highestMinorVersion: MinorVersion;
  /** File handles last only until the next restart. */
  readonly volatileHandles: boolean;
  /** Its part in pNFS, as a flag of EXCHANGE_ID (RFC 8881 section 13.1). */
  readonly role: number;
  readonly striping: Striping | undefined;
  readonly limits: ServerLimits;
  readonly clock: Clock;
  readonly random: RandomBytes;
  readonly log: Log;
  readonly disk: Disk;
}
