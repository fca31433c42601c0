// The requests that are piggybacked on most COMPOUNDs to keep the caches filled.
import { type AttributeName, attributeMask } from '../../protocol/attributes.ts';
import { optional } from '../../protocol/operation.ts';
import { ACCESS, Access, GETATTR } from '../../protocol/operations/names.ts';

export const INODE_ATTRIBUTE_NAMES: readonly AttributeName[] = [
  'type',
  'change',
  'size',
  'fsid',
  'fileid',
  'mode',
  'numlinks',
  'owner',
  'ownerGroup',
  'rawdev',
  'spaceUsed',
  'timeAccess',
  'timeCreate',
  'timeMetadata',
  'timeModify',
];
export const ASK_ATTRIBUTES = GETATTR(attributeMask(...INODE_ATTRIBUTE_NAMES));
export const THEN_ATTRIBUTES = optional(ASK_ATTRIBUTES);
export const ASK_ACCESS = ACCESS(
  Access.READ | Access.LOOKUP | Access.MODIFY | Access.EXTEND | Access.DELETE | Access.EXECUTE,
);
export const THEN_ACCESS = optional(ASK_ACCESS);
