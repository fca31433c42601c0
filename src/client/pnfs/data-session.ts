// A session with one data server, from its making until the first sign that the server has failed.
import type { Clock, Timer } from '../../base/clock.ts';
import { WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import type { Client } from '../client.ts';
import { DataCalls } from '../data/data-calls.ts';
import { LayoutGone } from './layout.ts';

/** A server that answers other calls may put one off for this many timeouts. */
const MOST_TIMEOUTS = 3;

export interface DataSessionSettings {
  readonly clock: Clock;
  readonly extensions: boolean;
  /** `timeo`, in milliseconds. */
  readonly timeout: number;
}

export class DataSession {
  readonly client: Client;
  readonly calls: DataCalls;
  /** Present once it has failed with calls that the server may yet run. It resolves when they no longer can. */
  fence: Promise<void> | undefined = undefined;
  over = false;
  private readonly settings: DataSessionSettings;
  private readonly failed: (why: string) => void;
  /** The oldest comes first. */
  private readonly running = new Set<{ readonly since: number }>();
  private readonly ownerVerifier: string;
  private answeredAt = 0;
  private timer: Timer | undefined = undefined;

  constructor(client: Client, settings: DataSessionSettings, failed: (why: string) => void) {
    this.client = client;
    this.settings = settings;
    this.failed = failed;
    this.ownerVerifier = client.owner.verifier;
    this.calls = new DataCalls(client, settings);
    // A real write shows as well as a probe whether such a server lacks it.
    if (client.knowsDrafts) this.calls.capabilities.rule(WRITE_WITH_ADVICE, true);
    void client.ended.then(() => {
      this.over = true;
      this.timer?.cancel();
    });
  }

  async run<T>(call: () => Promise<T>): Promise<T> {
    const { clock, timeout } = this.settings;
    // After our lease ran out, the metadata server knows us as a new client, and its stateids are not this session's.
    if (this.client.owner.verifier !== this.ownerVerifier) this.fail(undefined, false);
    if (this.over) throw new LayoutGone();
    const entry = { since: clock.now() };
    this.running.add(entry);
    this.timer ??= clock.after(timeout, () => this.checkSilence());
    try {
      return await call();
    } finally {
      this.running.delete(entry);
      this.answeredAt = clock.now();
    }
  }

  /** Ends it, unless a call is running. */
  endIfIdle(): boolean {
    this.over ||= this.running.size === 0;
    return this.over;
  }

  /**
   * Fails every call. A server that is `gone` runs none of them. Any other may, until it has answered our
   * DESTROY_SESSION or our lease there has run out (RFC 8881 sections 8.3 and 18.37).
   */
  fail(why: string | undefined, gone: boolean): void {
    const { client, over } = this;
    this.over = true;
    if (!over) {
      if (why !== undefined) this.failed(why);
      this.fence = client.abort(client.leaseSeconds * 1000).then(() => {
        this.fence = undefined;
      });
    }
    if (!gone) return;
    this.fence = undefined;
    client.hangUp();
  }

  private checkSilence(): void {
    const { clock, timeout } = this.settings;
    const [oldest] = this.running;
    this.timer = undefined;
    if (!oldest || this.over) return;
    const due = Math.min(
      Math.max(oldest.since, this.answeredAt) + timeout,
      oldest.since + MOST_TIMEOUTS * timeout,
    );
    if (due > clock.now())
      this.timer = clock.after(Math.max(due - clock.now(), 1), () => this.checkSilence());
    else this.fail(`it did not finish a call in ${timeout / 1000} s`, false);
  }
}
