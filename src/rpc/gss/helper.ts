// The daemon's side of one ticket helper process.
import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Clock, Timer } from '../../base/clock.ts';
import type { InitiatorStep } from '../../sys/gss/initiator.ts';
import type { HelperAnswer, HelperRequest } from './helper-messages.ts';
import { type Holder, TicketError, VerificationError } from './mechanism.ts';
import { kdcSilent } from './ticket-errors.ts';

const ANSWER_MILLISECONDS = 30_000;
/** Long enough to serve a mount's other connections, and a user who is refused again and again. */
const IDLE_MILLISECONDS = 3000;

/** Another user's helper must not see the variables that name the daemon's own tickets and keys. */
function environmentFor(holder: Holder): NodeJS.ProcessEnv {
  const { NODE_OPTIONS: _, ...own } = process.env;
  if (holder === 'machine' || holder === process.getuid?.()) return own;
  return { KRB5_CONFIG: own.KRB5_CONFIG, LD_LIBRARY_PATH: own.LD_LIBRARY_PATH };
}

export class Helper {
  private readonly child: ChildProcess;
  private readonly clock: Clock;
  private readonly onEnd: () => void;
  private readonly waiting = new Map<number, (answer: HelperAnswer | TicketError) => void>();
  private failure: TicketError | undefined = undefined;
  private idle: Timer | undefined = undefined;
  private handshakes = 0;
  private lastId = 0;

  constructor(holder: Holder, gid: number, clock: Clock, onEnd: () => void) {
    this.clock = clock;
    this.onEnd = onEnd;
    this.child = fork(fileURLToPath(new URL('helper-main.js', import.meta.url)), [`${holder}`, `${gid}`], {
      cwd: '/',
      env: environmentFor(holder),
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    const died = (how: string, transient: boolean): void => {
      const remedy = 'check that this machine has memory to spare and lets root change its user ID';
      this.end(new TicketError(`the Kerberos helper process ended (${how})`, remedy, transient));
    };
    this.child.on('message', (answer: HelperAnswer) => this.waiting.get(answer.id)?.(answer));
    this.child.on('error', (error: Error) => died(error.message, true));
    this.child.on('exit', (status, signal) => died(signal ?? `status ${status}`, signal !== null));
  }

  /** Runs a handshake to its end (RFC 2203 section 5.2.2). */
  async handshake(
    host: string,
    exchange: (token: Buffer) => Promise<Buffer>,
  ): Promise<NonNullable<InitiatorStep['established']>> {
    const id = ++this.lastId;
    this.handshakes++;
    this.idle?.cancel();
    try {
      let step = await this.ask({ kind: 'start', id, host });
      while (!step.established)
        step = await this.ask({ kind: 'continue', id, token: await exchange(step.token) });
      if (step.token.length > 0) await exchange(step.token);
      return step.established;
    } finally {
      if (!this.failure) this.child.send({ kind: 'forget', id } satisfies HelperRequest);
      if (--this.handshakes === 0 && !this.failure) {
        this.idle = this.clock.after(IDLE_MILLISECONDS, () => this.end());
      }
    }
  }

  end(failure: TicketError = new TicketError('the mount is ending', 'mount again')): void {
    if (this.failure) return;
    this.failure = failure;
    this.idle?.cancel();
    this.child.kill('SIGKILL');
    for (const settle of this.waiting.values()) settle(failure);
    this.onEnd();
  }

  private ask(request: HelperRequest): Promise<InitiatorStep> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      const deadline = this.clock.after(ANSWER_MILLISECONDS, () =>
        this.end(kdcSilent(`for ${ANSWER_MILLISECONDS / 1000} s`)),
      );
      this.waiting.set(request.id, (answer) => {
        deadline.cancel();
        this.waiting.delete(request.id);
        if (answer instanceof TicketError) reject(answer);
        else if (answer.kind === 'step') resolve(answer.step);
        else if (answer.kind === 'unverified') reject(new VerificationError(answer.reason));
        else reject(new TicketError(answer.reason, answer.remedy, answer.transient));
      });
      // Without descriptors to spare there is no channel, and 'error' follows.
      this.child.send?.(request);
    });
  }
}
