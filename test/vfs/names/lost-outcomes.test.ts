// A change whose reply dies with its session is sent again, and then meets its own work or another's.
import { constants, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inWorld } from '../../model/world.ts';

const { O_WRONLY, O_CREAT, O_EXCL } = constants;
const symlink = (kernel, name, target) => kernel.fs.symlink(kernel.caller, 1, name, target);
const exclusive = (kernel, name) => kernel.open(name, O_WRONLY | O_CREAT | O_EXCL);

test.each([
  ['mkdir', 'CREATE', (kernel) => kernel.mkdir('new'), ['file', 'link', 'new']],
  ['symlink', 'CREATE', (kernel) => symlink(kernel, 'new', 'ours'), ['file', 'link', 'new']],
  ['an exclusive create', 'OPEN', (kernel) => exclusive(kernel, 'new'), ['file', 'link', 'new']],
  ['link', 'LINK', (kernel) => kernel.link('file', 'new'), ['file', 'link', 'new']],
  ['rename', 'RENAME', (kernel) => kernel.rename('file', 'new'), ['link', 'new']],
  ['unlink', 'REMOVE', (kernel) => kernel.remove('unlink', 'file'), ['link']],
  ['mkdir over a file', 'CREATE', (kernel) => kernel.mkdir('file'), 'EEXIST'],
  ["symlink over another's link", 'CREATE', (kernel) => symlink(kernel, 'link', 'ours'), 'EEXIST'],
  ["an exclusive create over another's file", 'OPEN', (kernel) => exclusive(kernel, 'file'), 'EEXIST'],
])('%s has its true outcome when the server restarts before the reply', (_, operation, change, expected) =>
  inWorld({}, async ({ mounts: [{ kernel }], server, directory, sleep }) => {
    writeFileSync(join(directory, 'file'), '');
    symlinkSync('theirs', join(directory, 'link'));
    const lost = server.faults.dropReply(operation);
    const outcome = change(kernel).then(
      () => readdirSync(directory).sort(),
      (error) => error.code,
    );
    await lost.triggered;
    await sleep(50);
    await server.restart();
    expect(await outcome).toEqual(expected);
  }),
);
