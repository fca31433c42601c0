// Node's Dir: a directory of any size, read a page at a time.
import { textOf } from '../base/byte-string.ts';
import { Mutex } from '../base/mutex.ts';
import type { CallOptions, Dir, Dirent } from './api.ts';
import type { Child, DirectoryReader } from './directories.ts';
import type { References } from './nodes.ts';
import { direntOf } from './stats.ts';
import type { View } from './view.ts';

export function dirOf(view: View, path: string, reader: DirectoryReader, references: References): Dir {
  const inOrder = new Mutex();
  /** Last first. */
  let page: Child[] | undefined = [];
  const next = async (options: CallOptions | undefined): Promise<Dirent | null> => {
    if (!page) throw Object.assign(new Error('Directory handle was closed'), { code: 'ERR_DIR_CLOSED' });
    if (page.length === 0)
      page = (await view.run({ syscall: 'readdir', path, options }, (task) => reader.more(task))).reverse();
    const child = page.pop();
    return child ? direntOf(textOf(child.name), path, child.type) : null;
  };
  const dir: Dir = {
    path,
    read: (options) => inOrder.run(() => next(options)),
    close: () =>
      inOrder.run(async () => {
        page = undefined;
        view.disown(dir);
        reader.close();
        references.release();
      }),
    [Symbol.asyncDispose]: () => dir.close(),
    async *[Symbol.asyncIterator]() {
      try {
        for (let entry = await dir.read(); entry; entry = await dir.read()) yield entry;
      } finally {
        await dir.close();
      }
    },
  };
  view.adopt(dir);
  return dir;
}
