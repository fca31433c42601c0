// Several processes at once, on both mounts, doing work whose outcome does not depend on their order.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';

const { O_RDWR, O_CREAT, O_APPEND } = constants;
const PROCESSES = 4;
const ROUNDS = 2;

/** Each appends the number of bytes that it found, so a stale read or a lost write leaves a gap. */
async function count(kernel, keepOpen) {
  let file = await kernel.open('counter', O_RDWR | O_CREAT);
  for (let round = 0; round < ROUNDS; round++) {
    await kernel.lock(file, 'write', new AbortController().signal);
    const found = await kernel.read(file);
    await kernel.write(file, 0, Buffer.of(found.length), O_APPEND);
    if (keepOpen) await kernel.lock(file, 'unlock');
    else {
      await kernel.close(file);
      file = await kernel.open('counter', O_RDWR);
    }
  }
  await kernel.close(file);
}

async function shuffleOwnFile(kernel, name) {
  const data = Buffer.alloc(9000, name);
  await kernel.writeFile(`${name}.new`, data);
  await kernel.rename(`${name}.new`, name);
  assert.ok((await kernel.list('')).includes(name), `${name} is not listed`);
  assert.deepEqual(await kernel.readFile(name), data);
  await kernel.remove('unlink', name);
  await assert.rejects(kernel.readFile(name), { code: 'ENOENT' });
}

/** The bits of `choice` say where each process runs, and how. */
export async function crowd(mounts, choice) {
  const kernelOf = (bit) => mounts[(choice >> bit) & 1].kernel;
  await Promise.all([
    ...Array.from({ length: PROCESSES }, (_, index) => count(kernelOf(index), (choice >> (4 + index)) & 1)),
    shuffleOwnFile(kernelOf(8), 'x'),
    shuffleOwnFile(kernelOf(9), 'y'),
  ]);
  assert.deepEqual([...(await kernelOf(10).readFile('counter'))], [...Array(PROCESSES * ROUNDS).keys()]);
  await kernelOf(11).remove('unlink', 'counter');
}
