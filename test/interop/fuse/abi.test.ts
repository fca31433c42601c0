import { expect, test } from 'vitest';
import * as abi from '../../../src/fuse/kernel/abi.ts';
import { installFromConda } from '../../support/conda.js';
import { run, temporaryDirectory } from '../../support/index.js';

const PREFIXES = {
  OPCODE: 'FUSE_',
  NOTIFY: 'FUSE_NOTIFY_',
  INIT_FLAG: 'FUSE_',
  FATTR: 'FATTR_',
  FOPEN: 'FOPEN_',
  STATX_MASK: 'STATX_',
};
/** Two structures that always come together. */
const SUPP_GROUP_EXTENSION = `struct fuse_supp_group_extension { uint32_t size, type, nr_groups, group; };
  _Static_assert(offsetof(struct fuse_ext_header, type) == 4 && sizeof(struct fuse_ext_header) == 8, "header");
  _Static_assert(offsetof(struct fuse_supp_groups, groups) == 4, "groups");`;

test('every number and offset is the one in <linux/fuse.h>', async () => {
  const headers = `${await installFromConda('kernel-headers_linux-64', '6.12')}/x86_64-conda-linux-gnu/sysroot/usr/include`;
  const claims = Object.entries(abi.INIT_FLAG2).map(([name, value]) => `FUSE_${name} >> 32 == ${value}`);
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
  const input = [
    '#include <stddef.h>',
    '#include <linux/fuse.h>',
    '#include <linux/stat.h>',
    SUPP_GROUP_EXTENSION,
    ...asserts,
  ].join('\n');
  const { stderr } = await run('gcc -fsyntax-only -I "$HEADERS" -x c -', {
    env: { HEADERS: headers },
    input,
    cwd: temporaryDirectory('abi'),
    check: false,
  });
  expect(stderr).toBe('');
  expect(claims.length).toBeGreaterThan(250);
});
