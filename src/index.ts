// The package's entry. What it exports falls under the promise between releases.
import { connectExport } from './cli/connect/connect.ts';
import type { ConnectOptions, Nfs } from './library/api.ts';

export type {
  CallOptions,
  ConnectionStats,
  ConnectOptions,
  Dir,
  Dirent,
  FileHandle,
  Hint,
  Identity,
  Lock,
  Nfs,
} from './library/api.ts';

/** Connects to an export, given as `nfs://server[:port]/path` or `server:/path`. */
export function connect(source: string | URL, options: ConnectOptions = {}): Promise<Nfs> {
  return connectExport(source, options);
}
