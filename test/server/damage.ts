import fc from 'fast-check';

/** NFS41_FUZZ_RUNS and NFS41_FUZZ_SEED make a longer or another search. */
export const search = (runs: number) => ({
  numRuns: Number(process.env.NFS41_FUZZ_RUNS ?? runs),
  seed: Number(process.env.NFS41_FUZZ_SEED ?? 1),
});

const word = fc.oneof(
  fc.constantFrom(0, 1, 2, 3, 0xff, 0x10000, 0x1000000, 0x7fffffff, 0x80000000, 0xfffffffe, 0xffffffff),
  fc.nat(80),
  fc.integer({ min: 10001, max: 10096 }),
  fc.nat(0xffffffff),
);
/** In words from the end, where the arguments and the results are. */
const place = fc.nat(1000);

export const damages = fc.array(
  fc.oneof(
    { weight: 4, arbitrary: fc.record({ kind: fc.constant('replace'), place, word }) },
    {
      weight: 1,
      arbitrary: fc.record({ kind: fc.constantFrom('flip', 'truncate', 'insert', 'delete'), place, word }),
    },
  ),
  { minLength: 1, maxLength: 3 },
);

export function damaged(original: Buffer, steps: { kind: string; place: number; word: number }[]) {
  let bytes = Buffer.from(original);
  for (const { kind, place, word } of steps) {
    const words = bytes.length >> 2;
    if (words === 0) break;
    const at = 4 * (words - 1 - (place % words));
    if (kind === 'truncate') bytes = bytes.subarray(0, at + (word & 3));
    if (kind === 'delete') bytes = Buffer.concat([bytes.subarray(0, at), bytes.subarray(at + 4)]);
    if (kind === 'insert') bytes = Buffer.concat([bytes.subarray(0, at + 4), bytes.subarray(at)]);
    if (kind === 'replace' || kind === 'insert') bytes.writeUInt32BE(word, at);
    if (kind === 'flip') bytes.writeInt32BE(bytes.readInt32BE(at) ^ (1 << (word & 31)), at);
  }
  return bytes;
}

/** Says by how many MiB the heap and the buffers have grown since it was made. */
export function memoryGauge() {
  const inUse = () => {
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return (heapUsed + arrayBuffers) / (1 << 20);
  };
  const before = inUse();
  return () => inUse() - before;
}
