// The requests that ride in most COMPOUNDs to keep the caches filled.
import { optional } from '../../protocol/operation.ts';
import { ACCESS, Access, GETATTR } from '../../protocol/operations/names.ts';
import { INODE_ATTRIBUTES } from '../inodes/inode.ts';

export const ASK_ATTRIBUTES = GETATTR(INODE_ATTRIBUTES);
export const THEN_ATTRIBUTES = optional(ASK_ATTRIBUTES);
export const ASK_ACCESS = ACCESS(
  Access.READ | Access.LOOKUP | Access.MODIFY | Access.EXTEND | Access.DELETE | Access.EXECUTE,
);
export const THEN_ACCESS = optional(ASK_ACCESS);
