// Tells the server how a file will be used: by the draft's IO_ADVICE, else by IO_ADVISE (RFC 7862 section 15.5).
import { type Advice, HINTS, type Hint, hintsOf, INFERRED } from '../../base/advice.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { IO_ADVISE, IoAdvise } from '../../protocol/operations/data.ts';
import { IO_ADVICE } from '../../protocol/operations/drafts.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { ANONYMOUS_STATEID, type Bitmap, bitmapOf, hasBit } from '../../protocol/types.ts';
import type { CompoundSender, Priority } from '../compound-sender.ts';
import type { DataCapabilities, IoTarget } from './data-capabilities.ts';

const NEAREST: Readonly<Record<Hint, readonly number[]>> = {
  sequential_cache: [IoAdvise.SEQUENTIAL],
  sequential_dontcache: [IoAdvise.SEQUENTIAL, IoAdvise.NOREUSE],
  random: [IoAdvise.RANDOM],
  prefetch: [IoAdvise.WILLNEED],
  prefetch_opportunistic: [IoAdvise.WILLNEED_OPPORTUNISTIC],
  intent_to_write: [IoAdvise.WRITE],
  recently_used: [IoAdvise.READ],
};

const ALL_HINTS: Advice = (1 << HINTS.length) - 1;

/** For the draft's operations. */
export function flagsOf(advice: Advice): Bitmap {
  return [advice & ALL_HINTS];
}

/** A plain READ or WRITE takes no inferred advice along: the cache says that once, by itself. */
export function withoutInferred(advice: Advice): Advice {
  return advice & INFERRED ? 0 : advice;
}

/** It never carries an open's stateid: NFS-Ganesha 4.3 crashes soon after one that does. */
function standardAdvice(offset: bigint, count: bigint, advice: Advice): Request<Bitmap> {
  const bits = advice === 0 ? [IoAdvise.NORMAL] : hintsOf(advice).flatMap((hint) => NEAREST[hint]);
  return IO_ADVISE({ stateid: ANONYMOUS_STATEID, offset, count, hints: bitmapOf(bits) });
}

/** The hints of `asked` that an IO_ADVISE reply takes up. */
function takenOf(asked: Advice, reply: Bitmap): Advice {
  const isTaken = (hint: Hint): boolean => NEAREST[hint].every((bit) => hasBit(reply, bit));
  return asked & HINTS.reduce((taken, hint, bit) => (isTaken(hint) ? taken | (1 << bit) : taken), 0);
}

/** Advice, and what the server said that it will do. */
export interface AdviceAnswer {
  readonly asked: Advice;
  readonly taken: Advice;
}

export class AdviceCalls {
  lastAnswer: AdviceAnswer | undefined = undefined;
  private readonly client: CompoundSender;
  private readonly capabilities: DataCapabilities;
  /** What each open file's reads and writes last told the server by IO_ADVISE. */
  private readonly told = new WeakMap<IoTarget, Advice>();

  constructor(client: CompoundSender, capabilities: DataCapabilities) {
    this.client = client;
    this.capabilities = capabilities;
  }

  /** Yields what the server will do, if it listens. It is only advice, so it never rejects. */
  async advise(
    target: IoTarget,
    offset: bigint,
    count: bigint,
    advice: Advice,
    priority: Priority,
  ): Promise<Advice | undefined> {
    const { capabilities } = this;
    const send = async (request: () => Request<Bitmap>): Promise<Bitmap> =>
      (
        await this.client.send(target.credential, () => [PUTFH(target.fileHandle), request()], { priority })
      )[1];
    try {
      const flags =
        (await capabilities.mayTry(IO_ADVICE, target)) &&
        (await capabilities.using(IO_ADVICE, () =>
          send(() => IO_ADVICE({ stateid: target.stateid(false), offset, flags: [advice], count })),
        ));
      if (flags) return this.heardFlags(advice, flags);
      const hints = await capabilities.using(IO_ADVISE, () =>
        send(() => standardAdvice(offset, count, advice)),
      );
      return hints && this.heardHints(advice, hints);
    } catch {
      return undefined;
    }
  }

  /** Whether a plain READ or WRITE with this advice has anything new to say. */
  isNews(target: IoTarget, advice: Advice): boolean {
    return advice !== (this.told.get(target) ?? 0) && this.capabilities.known(IO_ADVISE) !== false;
  }

  /** Yields the IO_ADVISE that is to go before a READ or WRITE. Of calls in flight together, one gets it. */
  async prefix(
    target: IoTarget,
    offset: bigint,
    advice: Advice,
  ): Promise<Request<Bitmap | undefined> | undefined> {
    this.told.set(target, advice);
    if (!(await this.capabilities.has(IO_ADVISE, target))) return undefined;
    return optional(standardAdvice(offset, 0n, advice));
  }

  /** Notes the reply of a draft operation. */
  heardFlags(asked: Advice, flags: Bitmap): Advice {
    return this.heard(asked, (flags[0] ?? 0) & ALL_HINTS);
  }

  /** Notes the reply of IO_ADVISE. */
  heardHints(asked: Advice, hints: Bitmap): Advice {
    return this.heard(asked, takenOf(asked, hints));
  }

  private heard(asked: Advice, taken: Advice): Advice {
    if (withoutInferred(asked) !== 0) this.lastAnswer = { asked, taken };
    return taken;
  }
}
