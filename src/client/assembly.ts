// Builds the client's parts, and routes each one's reports to the part that acts on them.

import { type Credential, machineCredential } from '../base/credential.ts';
import { SequenceFlag, SessionFlag } from '../protocol/operations/session.ts';
import { OPEN } from '../protocol/operations/state.ts';
import { NfsError, Status } from '../protocol/status.ts';
import { Call, type CallOptions, type CallSecurity, type Source } from './calls/call.ts';
import { Deferred } from './calls/deferred.ts';
import { Dispatcher } from './calls/dispatcher.ts';
import { renewHandles } from './calls/expired-handles.ts';
import { FailureLog } from './calls/failure-log.ts';
import { LoneReleases } from './calls/lone-releases.ts';
import type { Send, StateListener } from './compound-sender.ts';
import { Paths } from './connections/paths.ts';
import { type ClientOptions, retuned, type Settings, USUAL_TUNING } from './options.ts';
import { SessionRecovery, sendWithin } from './recovery/session-recovery.ts';
import { Watchdog } from './recovery/watchdog.ts';
import { Statistics } from './reports/statistics.ts';
import { Backchannel } from './session/backchannel.ts';
import { Binding } from './session/binding.ts';
import { Calibration, type Capabilities } from './session/calibration.ts';
import { DraftProbes } from './session/draft-probes.ts';
import { Handshake } from './session/handshake.ts';
import { Lease } from './session/lease.ts';
import { LOST_SESSION, type Session } from './session/session.ts';
import { SessionOptions } from './session/session-options.ts';
import type { Slot } from './session/slot-table.ts';
import { CALLBACKS_DOWN, type Remedy, STATE_REVOKED, StatusFlags } from './session/status-flags.ts';

/** Connections that may end unanswered before a mount is given up. */
const MOST_HANG_UPS = 3;

export interface AssemblyOptions extends ClientOptions {
  /** For a client whose calls count towards another's. */
  readonly statistics?: Statistics | undefined;
}

function settingsOf(options: ClientOptions): Settings {
  const { paths, clock, random, log } = options;
  return {
    paths,
    clock,
    random,
    log,
    machine: options.machine ?? machineCredential(0, 0),
    hostname: options.hostname ?? 'localhost',
    backchannel: options.backchannel ?? 'shared',
    extensions: options.extensions ?? true,
    protectState: options.protectState ?? false,
    readOnly: options.readOnly ?? false,
    persistence: options.persistence ?? 'hard',
    timeout: options.timeout ?? 60_000,
    retrans: options.retrans ?? 2,
    pnfs: options.pnfs,
    dataServer: options.dataServer,
  };
}

export class Assembly {
  readonly settings: Settings;
  readonly statistics: Statistics;
  readonly lease = new Lease();
  readonly capabilities: Capabilities = {
    workflowTag: undefined,
    sessionCtl: undefined,
    sequenceQuery: undefined,
    fence: false,
  };
  readonly paths: Paths;
  readonly handshake: Handshake;
  readonly binding: Binding;
  readonly calibration: Calibration;
  readonly options: SessionOptions;
  readonly deferred: Deferred;
  readonly loneReleases: LoneReleases;
  readonly dispatcher: Dispatcher;
  readonly flags: StatusFlags;
  readonly recovery: SessionRecovery;
  readonly watchdog: Watchdog;
  listener: StateListener | undefined = undefined;
  security: CallSecurity | undefined = undefined;
  /** Present while the mount is being made. */
  failMount: ((why: 'silence' | 'hangUps') => void) | undefined = undefined;
  private hangUps = 0;

  constructor(clientOptions: AssemblyOptions) {
    const settings = settingsOf(clientOptions);
    const { clock, log, machine, extensions } = settings;
    const { lease, capabilities } = this;
    const statistics = clientOptions.statistics ?? new Statistics(log, settings.paths[0]?.name);
    const session = (): Session | undefined => this.dispatcher.session;
    const sessionLost = (lost: Session, status?: number): void => this.recovery.sessionLost(lost, status);
    this.settings = settings;
    this.statistics = statistics;

    const backchannel = new Backchannel({
      clock,
      statistics,
      extensions,
      session,
      listener: () => this.listener,
      sessionExpected: () => this.recovery.establishing || this.recovery.tuning,
      openInFlight: () => this.dispatcher.isRunning(OPEN),
      // The next SEQUENCE shows the server that we keep to its target (RFC 8881 section 20.8.3).
      slotsChanged: () => void this.renew()?.catch(() => {}),
    });
    const paths = new Paths(settings, statistics, {
      service: (call) => backchannel.serve(call),
      join: (link, role) => this.binding.join(link, role),
      up: () => this.dispatcher.pathUp(),
      down: () => {
        if (!paths.everHeard && ++this.hangUps >= MOST_HANG_UPS) this.failMount?.('hangUps');
        void this.binding.ensureBackchannel();
      },
    });
    this.paths = paths;
    this.handshake = new Handshake(settings, paths, clientOptions.minorVersion);
    this.binding = new Binding(settings, paths, this.handshake, {
      session,
      sessionLost,
      establishing: () => this.recovery.establishing,
      mounting: () => this.failMount !== undefined,
      backchannelRefused: (of) => this.backchannelRefused(of),
      backchannelResumed: () => this.recovery.checkDelegations(),
    });
    const probes = new DraftProbes(log, settings.timeout);
    this.calibration = new Calibration(paths, clock, capabilities, probes);
    const tuning = retuned(USUAL_TUNING, clientOptions);
    this.options = new SessionOptions(machine, capabilities, clientOptions.tag, tuning);
    this.deferred = new Deferred(clock, log, (credential) =>
      this.sendOwn(credential, [], { carrier: true } as CallOptions),
    );
    this.loneReleases = new LoneReleases(this.send, clock, log);
    this.flags = new StatusFlags(clock, this.remedies());
    this.dispatcher = new Dispatcher(clock, paths, this.deferred, statistics, {
      renewed: (sentAt, statusFlags) => {
        lease.renewed(sentAt);
        this.flags.seen(statusFlags, sentAt);
      },
      sessionLost,
      stateRejected: (sentAt) => this.recovery.stateRejected(sentAt),
      slotInDoubt: (of, slot, trouble) => void this.repairSlot(of, slot, trouble),
      fence: (of) => this.fence(of),
      renewHandles: (call) => renewHandles(call, this.send),
      probes,
      failures: new FailureLog(log),
    });
    if (clientOptions.gather) this.dispatcher.mergeCalls(clientOptions.gather, () => this.handshake.identity);
    this.recovery = new SessionRecovery(this);
    this.watchdog = new Watchdog(this);
  }

  readonly sendOwn = this.sender(() => undefined);
  readonly send = this.sender(() => this.security);

  private sender(security: () => CallSecurity | undefined): Send {
    return ((user: Credential, source: Source, options?: CallOptions) =>
      new Promise<unknown>((resolve, reject) =>
        this.dispatcher.submit(new Call(user, source, options, security(), resolve, reject)),
      )) as Send;
  }

  renew(): Promise<unknown> | undefined {
    const { session } = this.dispatcher;
    if (session?.state !== 'live' || this.recovery.tuning) return undefined;
    return sendWithin(session, this.sendOwn)(this.settings.machine, []).then(
      () => this.statistics.counters.renewals++,
    );
  }

  private remedies(): Remedy[] {
    const withSession =
      (act: (session: Session, tries: number) => void): Remedy['apply'] =>
      (_, tries) => {
        const { session } = this.dispatcher;
        if (session?.state !== 'live' || this.recovery.active) return false;
        if (this.settings.backchannel !== 'none') act(session, tries);
        return true;
      };
    return [
      { flags: SequenceFlag.RESTART_RECLAIM_NEEDED, apply: (sentAt) => this.recovery.reclaimNeeded(sentAt) },
      { flags: STATE_REVOKED, apply: (sentAt) => this.recovery.stateRejected(sentAt) },
      {
        flags: SequenceFlag.BACKCHANNEL_FAULT,
        apply: withSession((session) => this.recovery.sessionLost(session)),
      },
      {
        flags: CALLBACKS_DOWN,
        apply: withSession((session, tries) => {
          // Rebinding did not help, so a recall might not reach us.
          if (tries > 0) this.listener?.recallAny(0);
          session.callbackLink = undefined;
          void this.binding.ensureBackchannel();
        }),
      },
    ];
  }

  /** Some servers give a backchannel only with a new session. */
  private backchannelRefused(session: Session): void {
    this.listener?.recallAny(0);
    if (session.terms.flags & SessionFlag.CONN_BACK_CHAN) this.recovery.sessionLost(session);
  }

  private fence(session: Session): boolean {
    if (!this.capabilities.fence) return false;
    if (session.state === 'live') this.statistics.counters.fences++;
    this.recovery.sessionLost(session);
    return true;
  }

  private async repairSlot(session: Session, slot: Slot, trouble: 'unsure' | 'misordered'): Promise<void> {
    const { counters } = this.statistics;
    const repaired = await this.calibration.repair(session, slot, trouble).catch((error: unknown) => {
      if (error instanceof NfsError && (LOST_SESSION.has(error.status) || error.status === Status.EXPIRED)) {
        this.recovery.sessionLost(session, error.status);
      }
      return false;
    });
    session.slots.release(slot, repaired ? 'free' : 'retired');
    if (session.state !== 'live') return;
    if (repaired && trouble === 'misordered') counters.slotsCalibrated++;
    if (!repaired) counters.slotsRetired++;
    if (session.slots.capacity * 2 < session.slots.limit) this.recovery.sessionLost(session);
    this.dispatcher.pump();
  }
}
