// Extended attributes (RFC 8276 section 8.4). Names go without their "user." prefix.
import { array, bool, opaque, struct, u32, u64 } from '../../xdr/codec.ts';
import { operation } from '../operation.ts';
import { changeInfo, component, Limit } from '../types.ts';

export const SetXattrOption = { EITHER: 0, CREATE: 1, REPLACE: 2 } as const;

const value = opaque(Limit.attributes);
export const GETXATTR = operation(72, 'GETXATTR', component, value);
export const SETXATTR = operation(
  73,
  'SETXATTR',
  struct({ option: u32, name: component, value }),
  changeInfo,
  { changes: true },
);
export const LISTXATTRS = operation(
  74,
  'LISTXATTRS',
  struct({ cookie: u64, maxcount: u32 }),
  struct({ cookie: u64, names: array(component, Limit.listEntries), eof: bool }),
);
export const REMOVEXATTR = operation(75, 'REMOVEXATTR', component, changeInfo, { changes: true });
