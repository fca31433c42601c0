import { expect, test } from 'vitest';
import * as abi from '../../../src/fuse/kernel/abi.ts';
import { run, temporaryDirectory } from '../../support/index.js';

const PREFIXES = {
  OPCODE: 'FUSE_',
  NOTIFY: 'FUSE_NOTIFY_',
  INIT_FLAG: 'FUSE_',
  FATTR: 'FATTR_',
  FOPEN: 'FOPEN_',
};

test('every number and offset is the one in <linux/fuse.h>', async () => {
  const claims = [`FUSE_HAS_EXPIRE_ONLY >> 32 == ${abi.INIT_FLAG2.HAS_EXPIRE_ONLY}`];
  for (const [group, members] of Object.entries(abi)) {
    if (typeof members === 'number' && !group.endsWith('VERSION')) claims.push(`FUSE_${group} == ${members}`);
    const type = `struct fuse_${group.toLowerCase()}`;
    for (const [name, value] of Object.entries(members)) {
      if (group in PREFIXES) claims.push(`${PREFIXES[group]}${name} == ${value}`);
      else if (!('SIZE' in members) || name.startsWith('_')) continue;
      else if (name !== 'SIZE') claims.push(`offsetof(${type}, ${name}) == ${value}`);
      else
        claims.push(
          `${group === 'SETXATTR_IN' ? 'FUSE_COMPAT_SETXATTR_IN_SIZE' : `sizeof(${type})`} == ${value}`,
        );
    }
  }
  const asserts = claims.map((claim) => `_Static_assert(${claim}, "${claim}");`);
  const input = ['#include <stddef.h>', '#include <linux/fuse.h>', ...asserts].join('\n');
  const { stderr } = await run('gcc -fsyntax-only -x c -', {
    input,
    cwd: temporaryDirectory('abi'),
    check: false,
  });
  expect(stderr).toBe('');
  expect(claims.length).toBeGreaterThan(250);
});
