import { expect, test } from 'vitest';
import { ErrnoError } from '../../../src/base/errors.ts';
import { WriteErrorCursor, WriteErrors } from '../../../src/vfs/inodes/write-errors.ts';

test("the FSYNCs that end two threads' writes leave a refusal for a third's fsync", async () => {
  const errors = new WriteErrors();
  const cursor = new WriteErrorCursor(errors);
  const fsyncBy = (thread: number) => cursor.reportToFsync(Promise.resolve(), thread);
  const refusal = new ErrnoError('ENOSPC');
  errors.add(refusal);
  for (const thread of [1, 2, 4]) cursor.expectSync(thread);
  await expect(fsyncBy(1)).rejects.toBe(refusal);
  await fsyncBy(2);
  await expect(fsyncBy(3)).rejects.toBe(refusal);
  await fsyncBy(4);
  await fsyncBy(3);
});
