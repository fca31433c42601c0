// The forms of reading, writing, initializing and copying, against a server that misbehaves.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { adviceOf } from '../../../src/base/advice.ts';
import { renderBlocks } from '../../../src/client/data/block-pattern.ts';
import { DataCalls } from '../../../src/client/data/data-calls.ts';
import { initializeStep } from '../../../src/client/data/initialize-calls.ts';
import { copyOnServer } from '../../../src/client/data/space-calls.ts';
import { Status } from '../../../src/protocol/status.ts';
import { ANONYMOUS_STATEID } from '../../../src/protocol/types.ts';
import { blocksOf } from '../../extensions/tools.ts';
import { ALWAYS, connected, user } from '../rig.ts';

const RANDOM = adviceOf('random');
const NUMBERED = {
  offset: 0n,
  blockSize: 20n,
  blocks: 9n,
  pattern: Buffer.from('ab'),
  patternAt: 8n,
  numberAt: 0n,
};
const NUMBERED_TEXT = blocksOf({
  blockSize: 20,
  blocks: 9,
  pattern: 'ab',
  patternAt: 8,
  numberAt: 0,
}).toString();

async function withFile(extensions = true) {
  const rig = await connected();
  const targetOf = async (name: string, text: string) => {
    const fileHandle = (await rig.file(name, text)).args;
    return { fileHandle, credential: user, stateid: () => ANONYMOUS_STATEID };
  };
  const target = await targetOf('file', 'content');
  const calls = new DataCalls(rig.client, { extensions });
  const record = rig.faults.record();
  const sent = () => record.splice(0).map((names) => names.slice(2).join(' '));
  const read = (advice: number) => calls.read(target, 0n, Buffer.alloc(7), advice, 'normal');
  return { ...rig, calls, target, targetOf, sent, read };
}

test('a lacking operation is asked about once, and IO_ADVISE is then piggybacked only when the advice changes', async () => {
  const { faults, sent, read } = await withFile();
  faults.lack('READ_WITH_ADVICE');
  await Promise.all([read(RANDOM), read(RANDOM), read(RANDOM)]);
  expect(sent().sort()).toEqual(['IO_ADVISE', 'IO_ADVISE READ', 'READ', 'READ', 'READ_WITH_ADVICE']);
  await read(RANDOM);
  await read(0);
  await read(0);
  expect(sent()).toEqual(['READ', 'IO_ADVISE READ', 'READ']);
});

test('a refused IO_ADVISE does not fail the read that it rode with', async () => {
  const { faults, read } = await withFile(false);
  faults.fail('IO_ADVISE', Status.INVAL, ALWAYS);
  expect(await read(RANDOM)).toEqual({ count: 7, eof: true });
});

test('a probe that fails for another reason is made again', async () => {
  const { faults, sent, read } = await withFile();
  faults.fail('READ_WITH_ADVICE', Status.IO);
  await read(RANDOM);
  sent();
  await read(RANDOM);
  expect(sent()).toEqual(['READ_WITH_ADVICE', 'READ_WITH_ADVICE']);
});

test('support is learnt again under a new client ID', async () => {
  const { faults, server, calls, read, finish } = await withFile();
  faults.lack('READ_WITH_ADVICE');
  await read(RANDOM);
  expect(calls.capabilities.report().READ_WITH_ADVICE).toEqual({ kind: 'fallback', to: 'READ' });
  faults.clear();
  await server.restart();
  await finish(read(RANDOM));
  await finish(read(RANDOM));
  expect(calls.capabilities.report().READ_WITH_ADVICE).toEqual({ kind: 'native' });
});

test("an unstable WRITE_WITH_ADVICE yields the server's verifier, from an empty WRITE before it", async () => {
  const { calls, target, sent, content } = await withFile();
  const write = (stable: boolean, advice: number) =>
    calls.write(target, 0n, [Buffer.from('new')], stable, advice, 'normal', []);
  const [plain, advised] = [await write(false, 0), await write(false, RANDOM), await write(true, RANDOM)];
  expect(advised).toEqual(plain);
  expect(sent()).toEqual(['WRITE', 'WRITE_WITH_ADVICE', 'WRITE WRITE_WITH_ADVICE', 'WRITE_WITH_ADVICE']);
  expect(content('file')).toBe('newtent');
});

test('initializing by writes goes on after short ones, and starts again when the verifier changes', async () => {
  const { faults, calls, target, sent, content } = await withFile(false);
  faults.shorten('WRITE', 7, ALWAYS);
  faults.intercept('COMMIT', () => 'restart!');
  expect(await initializeStep(calls, target, NUMBERED, 0n, 64)).toEqual({ done: 180n, method: 'WRITE' });
  expect(sent().filter((names) => names === 'COMMIT')).toHaveLength(2);
  expect(content('file')).toBe(NUMBERED_TEXT);
});

test('a full disk fails the initializing, and is not taken for a lacking operation', async () => {
  const { faults, calls, target, content } = await withFile();
  faults.fail('INITIALIZE', Status.NOSPC);
  await expect(initializeStep(calls, target, NUMBERED, 0n, 64)).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(await initializeStep(calls, target, NUMBERED, 0n, 64)).toMatchObject({ method: 'INITIALIZE' });
  expect(content('file')).toBe(NUMBERED_TEXT);
});

test('a copy counts only once it is surely stable', async () => {
  const { faults, calls, target, targetOf } = await withFile();
  const other = await targetOf('copy', '');
  const copy = () => copyOnServer(calls, { file: target, offset: 0n }, { file: other, offset: 0n }, 7n);
  faults.lack('CLONE');
  const response = { callbackId: undefined, count: 7n, committed: 0, verifier: 'restart!' };
  faults.intercept('COPY', () => ({ response, consecutive: true, synchronous: true }));
  expect([await copy(), await copy()]).toEqual([undefined, 7n]);
});

test('any window of the blocks has the bytes that making them whole gives', () => {
  const shape = fc.record({
    blockSize: fc.integer({ min: 12, max: 40 }),
    start: fc.nat(100),
    length: fc.nat(100),
  });
  const agrees = ({ blockSize, start, length }) => {
    const numberAt = blockSize - 8;
    const window = Buffer.alloc(length, 0xff);
    const blocks = {
      ...NUMBERED,
      blockSize: BigInt(blockSize),
      blocks: 20n,
      patternAt: 1n,
      numberAt: BigInt(numberAt),
    };
    renderBlocks(blocks, BigInt(start), window);
    expect(window).toEqual(
      blocksOf({ blockSize, blocks: 20, pattern: 'ab', patternAt: 1, numberAt }).subarray(
        start,
        start + length,
      ),
    );
  };
  fc.assert(fc.property(shape, agrees), { seed: 4 });
});
