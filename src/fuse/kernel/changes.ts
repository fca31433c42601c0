// Which requests change something, and what it would do if a program sent one twice.
import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { CREATE_IN, IN_HEADER, LINK_IN, MKDIR_IN, MKNOD_IN, OPCODE, OPEN_IN, WRITE_IN } from './abi.ts';
import type { Incoming } from './message.ts';

export type Change =
  | { readonly repeat: 'harmless' | 'harmful' }
  | {
      /** A request with the same opcode and body gets this one's result. */
      readonly repeat: 'joins';
      readonly opcode: number;
      readonly body: string;
      /** The name that it makes in its directory. */
      readonly makes: ByteString | undefined;
    };

/** The cache keeps a file's writes in order. */
const OVERWRITE: Change = { repeat: 'harmless' };
const APPEND: Change = { repeat: 'harmful' };

const NEW_NAME_AT = new Map<number, number>([
  [OPCODE.CREATE, CREATE_IN.SIZE],
  [OPCODE.MKDIR, MKDIR_IN.SIZE],
  [OPCODE.MKNOD, MKNOD_IN.SIZE],
  [OPCODE.LINK, LINK_IN.SIZE],
  [OPCODE.SYMLINK, 0],
]);

/** These change a second node, besides the one in their header. */
export const OF_TWO_NODES: readonly number[] = [OPCODE.RENAME, OPCODE.RENAME2, OPCODE.COPY_FILE_RANGE];

const CHANGES = new Set<number>([
  ...NEW_NAME_AT.keys(),
  ...OF_TWO_NODES,
  OPCODE.UNLINK,
  OPCODE.RMDIR,
  OPCODE.SETATTR,
  OPCODE.FALLOCATE,
  OPCODE.SETXATTR,
  OPCODE.REMOVEXATTR,
  OPCODE.SETLK,
  OPCODE.SETLKW,
]);

export function changeIn(message: Incoming): Change | undefined {
  const opcode = message.header32(IN_HEADER.opcode);
  if (opcode === OPCODE.WRITE) return message.u32(WRITE_IN.flags) & constants.O_APPEND ? APPEND : OVERWRITE;
  const changes =
    opcode === OPCODE.OPEN ? message.u32(OPEN_IN.flags) & constants.O_TRUNC : CHANGES.has(opcode);
  if (!changes) return undefined;
  const nameAt = NEW_NAME_AT.get(opcode);
  return {
    repeat: 'joins',
    opcode,
    body: message.bytes(0, message.header32(IN_HEADER.len) - IN_HEADER.SIZE).toString('latin1'),
    makes: nameAt === undefined ? undefined : message.name(nameAt),
  };
}
