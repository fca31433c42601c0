// A change runs on after its caller got EINTR. If the caller lives and calls again, the second call takes
// the first one over, so that the change runs once and its result is not lost.
import type { Clock, Timer } from '../../base/clock.ts';
import type { Caller } from '../../vfs/file-system.ts';
import { IN_HEADER, OPCODE } from './abi.ts';
import { type Change, OF_TWO_NODES } from './changes.ts';
import type { Incoming } from './message.ts';

export interface Resumable extends Pick<Caller, 'uid' | 'gid' | 'pid'> {
  readonly unique: number;
  readonly node: number;
  readonly change: Change | undefined;
  refuse(code: 'ENOENT'): void;
  /** Its result is to answer the request with this number. */
  resume(unique: number): void;
  /** Its result will not be sent to the kernel. */
  abandon(): void;
}

/** A repeat may first have to walk its path, and so arrive only once the server is back. */
const RESULT_LIFETIME = 1000;

function sameCaller(first: Resumable, next: Resumable): boolean {
  return first.pid === next.pid && first.uid === next.uid && first.gid === next.gid;
}

function repeats(first: Resumable, next: Resumable): boolean {
  const [was, is] = [first.change, next.change];
  if (was?.repeat !== 'joins' || is?.repeat !== 'joins') return false;
  return (
    first.node === next.node && was.opcode === is.opcode && was.body === is.body && sameCaller(first, next)
  );
}

function mayOverlap(first: Resumable, next: Resumable): boolean {
  const ofTwo = ({ change }: Resumable): boolean =>
    change?.repeat === 'joins' && OF_TWO_NODES.includes(change.opcode);
  return first.node === next.node || ofTwo(first) || ofTwo(next);
}

export class RepeatedCalls {
  private readonly clock: Clock;
  /** With a timer once the call has ended. */
  private readonly expected = new Map<Resumable, Timer | undefined>();

  constructor(clock: Clock) {
    this.clock = clock;
  }

  expect(request: Resumable): void {
    this.expected.set(request, undefined);
  }

  ended(request: Resumable): void {
    this.expected.set(
      request,
      this.clock.after(RESULT_LIFETIME, () => this.abandon(request)),
    );
  }

  /** Sees each request before its handler does. Returns whether it has been dealt with. */
  intercept(request: Resumable, message: Incoming): boolean {
    if (this.expected.size === 0) return false;
    if (message.header32(IN_HEADER.opcode) === OPCODE.LOOKUP) return this.hideNewName(request, message);
    if (!request.change) return false;
    const earlier = [...this.expected.keys()];
    const first = earlier.find((each) => repeats(each, request));
    if (first) {
      this.take(first).resume(request.unique);
      return true;
    }
    // After another change, the same request asks for something new.
    for (const each of earlier) if (mayOverlap(each, request)) this.abandon(each);
    return false;
  }

  abandon(request: Resumable): void {
    this.take(request).abandon();
  }

  abandonAll(): void {
    for (const request of this.expected.keys()) this.abandon(request);
  }

  /** The kernel looks a name up before it makes it, and would say EEXIST for the first call's work. */
  private hideNewName(lookup: Resumable, message: Incoming): boolean {
    const name = message.name(0);
    for (const first of this.expected.keys()) {
      if (first.change?.repeat !== 'joins' || first.change.makes !== name) continue;
      if (first.node !== lookup.node || !sameCaller(first, lookup)) continue;
      lookup.refuse('ENOENT');
      return true;
    }
    return false;
  }

  private take(request: Resumable): Resumable {
    this.expected.get(request)?.cancel();
    this.expected.delete(request);
    return request;
  }
}
