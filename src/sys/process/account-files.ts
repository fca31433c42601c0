// Users and groups from /etc/passwd and /etc/group, for a process that must load no native code.
import { readFileSync } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { AccountNames } from './accounts.ts';

function accountsIn(path: string): AccountNames {
  const rows = (): string[][] => {
    try {
      const lines = readFileSync(path, 'latin1').split('\n');
      return lines.map((line) => line.split(':')).filter(([, , id = '']) => /^\d+$/.test(id));
    } catch {
      // A sandbox may have neither file.
      return [];
    }
  };
  return {
    idOf(name: ByteString): number | undefined {
      const row = rows().find(([each]) => each === name);
      return row && Number(row[2]);
    },
    nameOf: (id: number): ByteString | undefined =>
      rows().find(([, , each]) => Number(each) === id)?.[0] as ByteString | undefined,
  };
}

export const usersFile = (): AccountNames => accountsIn('/etc/passwd');
export const groupsFile = (): AccountNames => accountsIn('/etc/group');
