import type { FileHandle } from '../../protocol/types.ts';

/** Two servers may use the same handle. No handle holds the separator, since each of its characters is a byte. */
export function handleKey(fileHandle: FileHandle, serverKey: string): string {
  return serverKey ? `${serverKey}\u0100${fileHandle}` : fileHandle;
}
