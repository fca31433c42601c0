// A READ or WRITE may be short (RFC 8881 sections 18.22.3 and 18.32.3). These go on until it is whole.
import type { Advice } from '../base/advice.ts';
import { sliceParts } from '../base/byte-parts.ts';
import { ErrnoError } from '../base/errors.ts';
import type { FileIo, Urgency } from './cached-file.ts';

const MOST_EMPTY_REPLIES = 8;

function checkProgress(count: number, asked: number, emptyReplies: number): number {
  if (count > asked) throw new ErrnoError('EIO', 'the server claims more bytes than the call had');
  if (count > 0) return 0;
  if (emptyReplies >= MOST_EMPTY_REPLIES) throw new ErrnoError('EIO', 'the server keeps moving no bytes');
  return emptyReplies + 1;
}

/** Yields the count, which is short only at the server's end of file. */
export async function readFully<Who>(
  io: FileIo<Who>,
  who: Who,
  offset: bigint,
  into: Buffer,
  advice: Advice,
  urgency: Urgency,
): Promise<number> {
  let done = 0;
  let emptyReplies = 0;
  while (done < into.length) {
    const rest = done === 0 && into.length <= io.readSize ? into : into.subarray(done, done + io.readSize);
    const { count, eof } = await io.read(
      who,
      done === 0 ? offset : offset + BigInt(done),
      rest,
      advice,
      urgency,
    );
    emptyReplies = checkProgress(count, rest.length, eof ? 0 : emptyReplies);
    done += count;
    if (eof) break;
  }
  return done;
}

/** Yields the verifiers that a COMMIT has to match: none if all of the data is stable. */
export async function writeFully<Who>(
  io: FileIo<Who>,
  who: Who,
  offset: bigint,
  data: readonly Buffer[],
  stable: boolean,
  advice: Advice,
  urgency: Urgency,
): Promise<string[]> {
  const total = data.reduce((sum, part) => sum + part.length, 0);
  const verifiers: string[] = [];
  let emptyReplies = 0;
  for (let done = 0; done < total; ) {
    const length = Math.min(total - done, io.writeSize);
    const parts = length === total ? data : sliceParts(data, done, done + length);
    const written = await io.write(who, offset + BigInt(done), parts, stable, advice, urgency);
    emptyReplies = checkProgress(written.count, length, emptyReplies);
    if (!written.stable && !verifiers.includes(written.verifier)) verifiers.push(written.verifier);
    done += written.count;
  }
  return verifiers;
}

/** Commits, and yields a test of whether the data that had some of these verifiers is now stable. */
export async function commitFor<Who>(
  io: FileIo<Who>,
  who: Who,
  verifiers: readonly string[],
): Promise<(verifier: string) => boolean> {
  const answer = await io.commit(who, [...new Set(verifiers)]);
  const kept = new Set(typeof answer === 'string' ? [answer] : answer);
  return (verifier) => kept.has(verifier);
}
