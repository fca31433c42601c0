import attributes from './cases/attributes.js';
import data from './cases/data.js';
import directories from './cases/directories.js';
import locks from './cases/locks.js';
import names from './cases/names.js';
import openFiles from './cases/open-files.js';
import permissions from './cases/permissions.js';
import xattrs from './cases/xattrs.js';

/** Each case is named by a sentence, and runs in an empty directory of its own with `{ has, peer }`. */
export const table = {
  ...data,
  ...openFiles,
  ...names,
  ...directories,
  ...attributes,
  ...permissions,
  ...locks,
  ...xattrs,
};
