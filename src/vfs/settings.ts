import type { Advice } from '../base/advice.ts';
import type { ByteString } from '../base/byte-string.ts';
import type { IdMap } from '../base/id-map.ts';
import type { Permissions } from './file-system.ts';

/** The mount options that the file system acts on. Times are in milliseconds. */
export interface FileSystemSettings {
  /** The export's path, as components. */
  readonly exportPath: readonly ByteString[];
  readonly readOnly: boolean;
  readonly sync: boolean;
  readonly closeToOpen: boolean;
  readonly acregmin: number;
  readonly acregmax: number;
  readonly acdirmin: number;
  readonly acdirmax: number;
  readonly lookupCache: 'all' | 'positive' | 'none';
  /** For how long after a directory was seen unchanged a name in it surely exists. By default, a second. */
  readonly existsFor?: number | undefined;
  readonly rsize: number;
  readonly wsize: number;
  readonly delegations: boolean;
  readonly maxDelegations: number;
  /** Whether listings and files are fetched before a program asks for them. */
  readonly guessing: boolean;
  /** Whether file data goes to the data servers, where the server offers pNFS. */
  readonly pnfs: boolean;
  /** Whether operations outside the RFCs may be sent. */
  readonly extensions: boolean;
  readonly advice: Advice;
  readonly adviceFile?: string | undefined;
  /** The part after the @ in owners' names. */
  readonly domain: string | undefined;
  /** The user who mounted. */
  readonly ownerUid: number;
  /** Where local IDs are not the server's. */
  readonly ids?: IdMap;
  /** Whether users with different rights can reach the mount. */
  readonly shared: boolean;
  /** Whether rights go by ticket, so that mode bits say nothing about who may search a directory. */
  readonly kerberos: boolean;
  /** Whether calls say nothing of who makes them. */
  readonly anonymous: boolean;
  /** `undefined` leaves the choice to the mount. */
  readonly permissions: Permissions | undefined;
  readonly transport: 'tcp' | 'rdma';
  readonly recovery: 'hard' | 'soft' | 'softerr';
  readonly timeout: number;
  readonly retransmissions: number;
}

export interface PermissionsChoice {
  readonly checker: Permissions;
  /** For `status`. */
  readonly reason: string;
}
