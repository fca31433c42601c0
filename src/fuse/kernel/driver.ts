// The default driver: it speaks the protocol of /dev/fuse. A request in, one call, a reply out.

import { RemedyError } from '../../base/errors.ts';
import { withResolvers } from '../../base/with-resolvers.ts';
import { inheritedDescriptor } from '../../sys/fuse/descriptor-path.ts';
import { mountAt } from '../../sys/fuse/mount.ts';
import { becomeIoFlusher } from '../../sys/libc.ts';
import { CallerCredentials, threadState } from '../../sys/process/proc-status.ts';
import type { FileSystem } from '../../vfs/file-system.ts';
import type { RequestTracer } from '../../vfs/trace-hooks.ts';
import type { DriverOptions, Mounted } from '../driver.ts';
import { checkFuseDevice, prepareMountPoint, removeMounts } from '../mount-point.ts';
import { IN_HEADER, INIT_IN, INTERRUPT_IN, OPCODE } from './abi.ts';
import { attach, widenReadAhead } from './attach.ts';
import { attributeHandlers } from './attribute-requests.ts';
import { Device } from './device.ts';
import { encodeCount } from './encoders.ts';
import { fileHandlers } from './file-requests.ts';
import { checkNewlyMounted, privateTo, servedBefore } from './inherited.ts';
import { Invalidations } from './invalidations.ts';
import { lockHandlers } from './lock-requests.ts';
import type { Incoming } from './message.ts';
import { nameHandlers } from './name-requests.ts';
import { negotiate, offeredFlags2 } from './negotiation.ts';
import { RepeatedCalls } from './repeated-calls.ts';
import { type FuseConnection, type FuseHandler, type FuseHandlers, FuseRequest } from './request.ts';
import type { RequestJournal } from './request-journal.ts';
import { SpillFile, temporaryDirectories } from './spill-file.ts';
import { StaleWalks } from './stale-walks.ts';
import { beginSpan, traceWaiting } from './traced-requests.ts';
import { WaitingRequests } from './waiting-requests.ts';
import { WriteRequests } from './write-requests.ts';

const WITHOUT_REPLY: readonly number[] = [OPCODE.FORGET, OPCODE.BATCH_FORGET, OPCODE.INTERRUPT];

function byOpcode(handlers: FuseHandlers): (FuseHandler | undefined)[] {
  const table: (FuseHandler | undefined)[] = [];
  for (const [name, handler] of Object.entries(handlers)) table[OPCODE[name as keyof FuseHandlers]] = handler;
  return table;
}

class KernelMount implements Mounted {
  private readonly ending = withResolvers();
  readonly ended = this.ending.promise;
  /** Returns why the mount cannot work, if it cannot. */
  readonly initialized = withResolvers<RemedyError | undefined>();
  readonly deviceNumber: string;
  private readonly connection: FuseConnection;
  private readonly invalidations: Invalidations;
  private handlers: (FuseHandler | undefined)[];
  private readonly tracer: RequestTracer | undefined;
  private readonly mappable = new Map<number, number>();
  /** The kernel's number for the latest request. */
  private latest = 0;
  private phase: 'serving' | 'unmounting' | 'refusing' = 'serving';

  constructor(
    fileSystem: FileSystem,
    options: DriverOptions,
    descriptor: number,
    deviceNumber: string,
    spill: SpillFile,
  ) {
    const { clock, log, journal } = options;
    this.deviceNumber = deviceNumber;
    const device = new Device(descriptor, clock, log, journal);
    const waiting = new WaitingRequests({
      clock,
      serverResponding: () => fileSystem.responding,
      threadState,
    });
    this.connection = {
      device,
      waiting,
      staleWalks: new StaleWalks(),
      credentials: new CallerCredentials(log),
      fileSystem,
      repeats: new RepeatedCalls(clock),
      log,
    };
    this.invalidations = new Invalidations(
      device,
      clock,
      () => this.phase === 'serving' && !fileSystem.responding,
    );
    const writes = new WriteRequests(fileSystem, this.invalidations, device, spill, log);
    const calls = {
      ...nameHandlers(fileSystem, this.invalidations),
      ...attributeHandlers(fileSystem),
      ...fileHandlers(fileSystem, this.invalidations, writes, this.mappable),
      ...lockHandlers(fileSystem),
    };
    const afterInit = byOpcode({
      ...privateTo(options.onlyUser, log, calls),
      INTERRUPT: (_request, body): void => waiting.interrupt(body.id(INTERRUPT_IN.unique)),
      DESTROY: (request): void => request.replyEmpty(),
    });
    const tooEarly: FuseHandler = (request, body) => {
      if (!WITHOUT_REPLY.includes(body.header32(IN_HEADER.opcode))) request.refuse('ENOTCONN');
      this.initialized.resolve(servedBefore(options.mountPoint));
    };
    this.handlers = Object.assign(
      afterInit.map(() => tooEarly),
      byOpcode({
        INIT: (request, body): void => {
          this.handlers = afterInit;
          this.invalidations.flags2 = offeredFlags2(body);
          this.invalidations.minorVersion = body.u32(INIT_IN.minor);
          const { flags2, minorVersion } = this.invalidations;
          journal?.connected(descriptor, {
            deviceNumber,
            flags2,
            minorVersion,
            spillDirectories: spill.directories,
          });
          this.initialized.resolve(negotiate(request, body, options));
        },
      }),
    );
    this.tracer = fileSystem.tracer;
    if (this.tracer) traceWaiting(this.tracer, waiting);
    fileSystem.attach(this.invalidations);
    device.start({
      request: (message) => this.dispatch(message),
      waitsAlone: () => waiting.isOnly(this.latest),
      disconnected: () => void this.end(),
    });
    if (!journal?.earlier) return;
    this.handlers = afterInit;
    this.invalidations.flags2 = journal.earlier.flags2;
    this.invalidations.minorVersion = journal.earlier.minorVersion;
    this.resume(journal, fileSystem);
  }

  /** Serves what an earlier daemon had read, and left unanswered. */
  private resume(journal: RequestJournal, fileSystem: FileSystem): void {
    const { device } = this.connection;
    for (const [handle, node] of journal.mappable()) this.mappable.set(handle, node);
    journal.resubmit({
      dispatch: (fill): void => {
        fill(device.incoming);
        this.dispatch(device.incoming);
      },
      answer(unique, errno, count): void {
        const reply = device.startReply();
        if (errno === 0) encodeCount(reply, count);
        device.send(reply, unique, -errno);
      },
      unheard: (node): void => fileSystem.unheard(node),
    });
    this.initialized.resolve(undefined);
  }

  unmount(waitFor = (mappedPages: Promise<void>): Promise<unknown> => mappedPages): Promise<void> {
    if (this.phase === 'serving') {
      this.phase = 'unmounting';
      removeMounts(this.deviceNumber, 'live', this.connection.log);
      void waitFor(this.collectMappedPages()).then(() => this.end());
    }
    return this.ended;
  }

  private dispatch(message: Incoming): void {
    const opcode = message.header32(IN_HEADER.opcode);
    const handler = this.handlers[opcode];
    const request = new FuseRequest(this.connection, message);
    const { journal } = this.connection.device;
    this.latest = request.unique;
    try {
      if (this.phase === 'refusing' && !WITHOUT_REPLY.includes(opcode)) request.refuse('ENOTCONN');
      else if (this.connection.repeats.intercept(request, message)) {
        if (this.connection.waiting.has(request.unique)) journal?.waits(request.unique, message);
      } else if (!handler) request.refuse('ENOSYS');
      else {
        if (this.tracer?.on) request.span = beginSpan(this.tracer, request, message);
        if (request.change) journal?.changing(request.unique, opcode, request.node, message);
        handler(request, message);
        if (!request.answered && !WITHOUT_REPLY.includes(opcode)) journal?.waits(request.unique, message);
      }
    } catch (error) {
      request.fail(error);
    }
  }

  /** The kernel writes a dirty page out before it drops it. */
  private async collectMappedPages(): Promise<void> {
    const drops = [...new Set(this.mappable.values())].map((node) => this.invalidations.invalidateData(node));
    await Promise.all(drops);
  }

  private async end(): Promise<void> {
    if (this.phase === 'refusing') return;
    this.phase = 'refusing';
    const { device, waiting, credentials, repeats, log } = this.connection;
    // Refusing requests frees any thread that waits for them in an invalidation.
    waiting.refuseAll();
    repeats.abandonAll();
    await this.invalidations.stop();
    device.close();
    credentials.close();
    // `umount -f` of a busy mount ends the connection and leaves the mount.
    removeMounts(this.deviceNumber, 'ended', log);
    this.initialized.resolve(
      new RemedyError('ENOTCONN', 'the mount was removed as it was made', 'mount again'),
    );
    this.ending.resolve();
  }
}

/** An inherited mount has no device number that we know, and is its mounter's to remove. */
function connect(options: DriverOptions): { descriptor: number; deviceNumber: string } {
  if (options.journal?.earlier) return options.journal.earlier;
  const inherited = inheritedDescriptor(options.mountPoint);
  if (inherited !== undefined) {
    checkNewlyMounted(inherited);
    return { descriptor: inherited, deviceNumber: '' };
  }
  checkFuseDevice();
  const { path } = prepareMountPoint(options.mountPoint, options.log);
  const descriptor = attach(path, options);
  return { descriptor, deviceNumber: mountAt(path)?.device ?? '' };
}

export async function mountKernel(fileSystem: FileSystem, options: DriverOptions): Promise<Mounted> {
  const spill = new SpillFile(options.journal?.earlier?.spillDirectories ?? temporaryDirectories());
  const { descriptor, deviceNumber } = connect(options);
  const mounted = new KernelMount(fileSystem, options, descriptor, deviceNumber, spill);
  const failure = await mounted.initialized.promise;
  if (failure) {
    await mounted.unmount();
    throw failure;
  }
  if (deviceNumber !== '' && !options.journal?.earlier) widenReadAhead(deviceNumber);
  becomeIoFlusher();
  return mounted;
}
