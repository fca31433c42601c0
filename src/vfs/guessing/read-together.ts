// On Linux's server the READs of guessed files cannot follow their OPENs and GETATTRs, whose results are of no fixed
// length. They wait here for one another, and go in COMPOUNDs of their own.
import type { Clock, Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import {
  type AlignedRead,
  type FileStart,
  OPERATIONS_PER_ALIGNED_FILE,
  readAligned,
} from '../../client/data/aligned-reads.ts';

/** A file whose OPEN is delayed, as by another client's delegation, holds up the others for this long at most. */
const PATIENCE = 100;

export class ReadTogether {
  private readonly clock: Clock;
  private readonly client: CompoundSender;
  private readonly credential: Credential;
  private readonly ready: AlignedRead[] = [];
  private expected = 0;
  private timer: Timer | undefined = undefined;

  constructor(clock: Clock, client: CompoundSender, credential: Credential) {
    this.clock = clock;
    this.client = client;
    this.credential = credential;
  }

  /** Reads the file once `wanted` has said so. Never rejects. */
  async read(file: FileStart, wanted: Promise<boolean>): Promise<Buffer | undefined> {
    this.expected++;
    const reads = await wanted.catch(() => false);
    this.expected--;
    const data = reads
      ? new Promise<Buffer | undefined>((done) => this.ready.push({ ...file, done }))
      : undefined;
    const full = (this.ready.length + 1) * OPERATIONS_PER_ALIGNED_FILE > this.client.limits.operations;
    if (full || this.expected === 0) this.send();
    else if (reads) this.timer ??= this.clock.after(PATIENCE, () => this.send());
    return data;
  }

  private send(): void {
    this.timer?.cancel();
    this.timer = undefined;
    readAligned(this.client, this.credential, this.ready.splice(0));
  }
}
