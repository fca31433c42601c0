// Users and groups by name and by number, through the C library's name service.
import koffi from 'koffi';
import { type ByteString, bufferOf, utf8 } from '../../base/byte-string.ts';
import { libcFunction } from '../libc.ts';

export interface AccountNames {
  idOf(name: ByteString): number | undefined;
  nameOf(id: number): ByteString | undefined;
}

type Query = (key: Buffer | number, entry: Buffer, strings: Buffer, size: number, found: Buffer) => number;

const POINTER = koffi.sizeof('void *');
/** struct passwd and struct group both start with two strings, and then the number. */
const ID_AT = 2 * POINTER;
const ENTRY_SIZE = 8 * POINTER;
/** A group's entry holds the names of all its members. */
const STRINGS_SIZE = 1024 * 1024;

function database(nameCall: string, idCall: string): AccountNames {
  const byName = libcFunction<Query>(`int ${nameCall}(const void *, void *, void *, size_t, void *)`);
  const byId = libcFunction<Query>(`int ${idCall}(uint32_t, void *, void *, size_t, void *)`);
  const strings = Buffer.allocUnsafeSlow(STRINGS_SIZE);
  const find = (query: Query, key: Buffer | number): Buffer | undefined => {
    const entry = Buffer.alloc(ENTRY_SIZE);
    const found = Buffer.alloc(POINTER);
    return query(key, entry, strings, strings.length, found) === 0 && found.some(Boolean) ? entry : undefined;
  };
  return {
    idOf(name: ByteString): number | undefined {
      const entry = name.includes('\0') ? undefined : find(byName, bufferOf(`${name}\0` as ByteString));
      return entry && koffi.decode(entry, ID_AT, 'uint32_t');
    },
    nameOf(id: number): ByteString | undefined {
      const entry = find(byId, id);
      return entry && utf8(koffi.decode(entry, 'const char *'));
    },
  };
}

export const systemUsers = (): AccountNames => database('getpwnam_r', 'getpwuid_r');
export const systemGroups = (): AccountNames => database('getgrnam_r', 'getgrgid_r');
