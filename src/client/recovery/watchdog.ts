// The client's one recurring timer, so that no call needs its own. It notices silence, gives up on a
// soft mount's calls, and keeps the lease and the backchannel.
import type { Timer } from '../../base/clock.ts';
import type { Dispatcher } from '../calls/dispatcher.ts';
import { CallTimeout } from '../compound-sender.ts';
import type { Paths } from '../connections/paths.ts';
import type { Settings } from '../options.ts';
import type { Binding } from '../session/binding.ts';
import type { Lease } from '../session/lease.ts';

const LONGEST_TICK = 1000;
const SHORTEST_TICK = 10;

export interface Watched {
  readonly settings: Settings;
  readonly paths: Paths;
  readonly dispatcher: Dispatcher;
  readonly binding: Binding;
  readonly lease: Lease;
  /** Sends a lone SEQUENCE, if there is a session to send it in. */
  renew(): Promise<unknown> | undefined;
  readonly failMount: ((why: 'silence') => void) | undefined;
}

export class Watchdog {
  private readonly watched: Watched;
  private timer: Timer | undefined = undefined;
  private renewals = 0;
  private renewalSentAt = Number.NEGATIVE_INFINITY;
  private complained = false;
  private resumedAt = Number.NEGATIVE_INFINITY;

  constructor(watched: Watched) {
    this.watched = watched;
  }

  start(afterStall = false): void {
    const { settings, lease } = this.watched;
    const { clock, timeout } = settings;
    const period = Math.max(Math.min(timeout / 8, lease.milliseconds / 8, LONGEST_TICK), SHORTEST_TICK);
    const due = clock.now() + period;
    this.timer?.cancel();
    this.timer = clock.after(period, () => {
      const now = clock.now();
      // If this process was held up, replies may be waiting unread: that is not the server's silence.
      const stalled = !afterStall && now - due > period;
      if (now - due > LONGEST_TICK) this.resumedAt = now;
      this.start(stalled);
      if (!stalled) this.checkSilence(now, period);
      this.keepLease(now);
      this.watched.binding.retryBackchannel(now);
    });
  }

  stop(): void {
    this.timer?.cancel();
  }

  private checkSilence(now: number, period: number): void {
    const { settings, paths, dispatcher } = this.watched;
    const { timeout, retrans, persistence, log } = settings;
    const server = settings.paths[0]?.name;
    const silence = paths.silence(now);
    if (!this.complained && silence >= timeout) {
      this.complained = true;
      this.watched.failMount?.('silence');
      log.warning(
        `server ${server} is not responding, ${persistence === 'hard' ? 'still trying' : 'calls will time out'}`,
      );
    } else if (this.complained && silence < timeout && paths.anyUp) {
      this.complained = false;
      log.warning(`server ${server} is responding again`);
    }
    dispatcher.abandonProbes(now);
    paths.dropSilent(now + period);
    const patience = timeout * (retrans + 1);
    dispatcher.replayOverdue(now, patience);
    // The time for which the machine slept does not count against a call.
    if (persistence === 'hard' || now - this.resumedAt < patience) return;
    const code = persistence === 'soft' ? 'EIO' : 'ETIMEDOUT';
    dispatcher.giveUpOlderThan(
      now - patience,
      () => new CallTimeout(code, `server ${server} did not answer in ${patience / 1000} s`),
    );
  }

  /** One renewal may be stuck on each path without costing the lease. */
  private keepLease(now: number): void {
    const { settings, lease } = this.watched;
    if (!lease.isDue(now) || this.renewals >= settings.paths.length) return;
    if (now - this.renewalSentAt < lease.milliseconds / 6) return;
    const renewal = this.watched.renew();
    if (!renewal) return;
    this.renewals++;
    this.renewalSentAt = now;
    const over = (): void => void this.renewals--;
    renewal.then(over, over);
  }
}
