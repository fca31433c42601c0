import attributes from './cases/attributes.js';
import data from './cases/data.js';
import folders from './cases/folders.js';
import locks from './cases/locks.js';
import names from './cases/names.js';
import openFiles from './cases/open-files.js';
import permissions from './cases/permissions.js';
import xattrs from './cases/xattrs.js';

/** Each case is named by a sentence, and runs in an empty folder of its own with `{ has, peer }`. */
export const table = {
  ...data,
  ...openFiles,
  ...names,
  ...folders,
  ...attributes,
  ...permissions,
  ...locks,
  ...xattrs,
};
