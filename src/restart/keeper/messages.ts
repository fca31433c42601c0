// What a keeper and its daemons say to each other. A keeper lives through upgrades, so this is a format too:
// a daemon understands the keepers of all earlier releases, and each side ignores what it does not know.

export const KEEPER_VERSION = 1;
/** The variable that brings a daemon its Job, as JSON. */
export const JOB_VARIABLE = 'NFS41_KEEPER_JOB';

/** Descriptors. */
export interface Holdings {
  readonly journal: number;
  readonly shelves: readonly [number, number];
  readonly logFile: number | undefined;
}

export interface Job extends Holdings {
  readonly version: number;
  readonly foreground: boolean;
  /** How many daemons have served the mount before. */
  readonly restarts: number;
  /** Whether the last daemon is still serving, and can carry on. */
  readonly planned: boolean;
  /** Its process, if so. */
  readonly predecessor?: number | undefined;
  /** How many daemons in a row have died soon, by a fault of their own. */
  readonly faults: number;
  /** As `nfs41ctl loglevel` left it. */
  readonly logLevel: string | undefined;
}

export interface Serving {
  readonly kind: 'serving';
  readonly mountPoint: string;
  readonly device: string;
  /** Those that the first daemon has found out. */
  readonly moreOptions: string;
}

export type FromDaemon =
  /** A successor has its code and options, and then has read the journal. It has changed nothing so far. */
  | { readonly kind: 'loaded' | 'read' }
  | Serving
  | { readonly kind: 'ending' | 'ended' }
  /** Why it is about to die. */
  | { readonly kind: 'fault'; readonly message: string }
  | { readonly kind: 'notify'; readonly message: string }
  | { readonly kind: 'logLevel'; readonly level: string }
  /** Asking again with the same token only yields the outcome. `null` stands for options that were lost. */
  | { readonly kind: 'restart'; readonly token: string; readonly optionText: string | null | undefined };

export type FromKeeper =
  | { readonly kind: 'read' }
  /** With `stop`, it is only to flush and unmount. */
  | { readonly kind: 'serve'; readonly stop: string | undefined }
  | { readonly kind: 'stop'; readonly signal: string; readonly again: boolean }
  | { readonly kind: 'outcome'; readonly token: string; readonly failure: string | undefined };
