// Acts on sr_status_flags (RFC 8881 section 18.46.3). A server repeats a flag on every reply until
// its cause is gone, and some causes we cannot remove, so each remedy backs off.
import type { Clock } from '../../base/clock.ts';
import { SequenceFlag } from '../../protocol/operations/session.ts';
import { backOff } from '../back-off.ts';

export const CALLBACKS_DOWN: number = SequenceFlag.CB_PATH_DOWN | SequenceFlag.CB_PATH_DOWN_SESSION;
export const STATE_REVOKED: number =
  SequenceFlag.EXPIRED_ALL_STATE_REVOKED |
  SequenceFlag.EXPIRED_SOME_STATE_REVOKED |
  SequenceFlag.ADMIN_STATE_REVOKED |
  SequenceFlag.RECALLABLE_STATE_REVOKED;

export interface Remedy {
  readonly flags: number;
  /** `tries` counts the earlier runs since the flags came up. False if it has to wait for another reply. */
  apply(sentAt: number, tries: number): boolean;
}

/** A flag that is up again within this many milliseconds has not really been cleared. */
const RELAPSE = 2000;

export class StatusFlags {
  private readonly clock: Clock;
  private readonly watches: { readonly remedy: Remedy; tries: number; nextAt: number; seenAt: number }[];
  /** Those of the latest reply. */
  current = 0;

  constructor(clock: Clock, remedies: readonly Remedy[]) {
    this.clock = clock;
    this.watches = remedies.map((remedy) => ({ remedy, tries: 0, nextAt: 0, seenAt: 0 }));
  }

  seen(flags: number, sentAt: number): void {
    const previous = this.current;
    this.current = flags;
    if (flags === 0) return;
    const now = this.clock.now();
    for (const watch of this.watches) {
      const { remedy } = watch;
      if (!(flags & remedy.flags)) continue;
      if (!(previous & remedy.flags) && now - watch.seenAt > RELAPSE) watch.tries = watch.nextAt = 0;
      watch.seenAt = now;
      if (now >= watch.nextAt && remedy.apply(sentAt, watch.tries))
        watch.nextAt = now + backOff(watch.tries++);
    }
  }
}
