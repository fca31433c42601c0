// What a file system does in place of a feature that it lacks. A case that is all about the feature asserts this.
import fs from 'node:fs';
import { equal, fails, modeOf, put, stat } from './tools.js';

const NOBODY = 65534n;

function refusesToMake(code, make) {
  fails(code, () => make('refused'));
  fails('ENOENT', () => stat('refused'));
}

export const without = {
  symlinks: () => refusesToMake('EPERM', (name) => fs.symlinkSync('x', name)),
  hardLinks() {
    put('only', '');
    refusesToMake('ENOTSUP', (name) => fs.linkSync('only', name));
    equal(stat('only').nlink, 1n);
  },
  modes() {
    put('plain', '', { mode: 0o600 });
    equal(modeOf('plain'), 0o777);
    fs.chmodSync('plain', 0o4640);
    fs.chownSync('plain', 1234, 5678);
    equal([modeOf('plain'), stat('plain').uid, stat('plain').gid], [0o777, NOBODY, NOBODY]);
  },
  times() {
    put('plain', 'written');
    fs.utimesSync('plain', 1000, 2000);
    equal([stat('plain').atimeNs, stat('plain').mtimeNs, stat('plain').ctimeNs], [0n, 0n, 0n]);
  },
};
