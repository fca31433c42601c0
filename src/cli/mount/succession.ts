// A daemon's part in restarts: taking a mount over, and asking the keeper for a successor.
import { RemedyError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { FuseRequests } from '../../restart/fuse-requests.ts';
import { Journal } from '../../restart/journal/journal.ts';
import type { KeeperLink } from '../../restart/keeper/link.ts';
import { shelvesOf } from '../../restart/keeper/shelf.ts';
import { MountJournal } from '../../restart/mount-journal.ts';
import { SharedMemory } from '../../sys/process/shared-memory.ts';
import type { RestartControls } from '../../vfs/control/reports.ts';
import { parseOptions } from '../options/parse.ts';
import { remountedOptions } from '../options/remount.ts';
import { UsageError } from '../usage-error.ts';
import { identityOf } from './identity.ts';
import type { MountRequest } from './request.ts';

const LONGEST_OPTIONS = 65536;
const PROPOSALS_KEPT = 16;

export interface Journals {
  readonly mount: MountJournal;
  readonly requests: FuseRequests;
}

export function openJournal({ job }: KeeperLink): Journal {
  return new Journal(new SharedMemory(job.journal));
}

/** No other daemon may be left. */
export function takeOver(
  journal: Journal,
  { job }: KeeperLink,
  { options }: MountRequest,
  log: Log,
): Journals {
  journal.heap.takeOver();
  const requests = new FuseRequests(journal, shelvesOf(job.shelves), log);
  const milliseconds = options.timeout * (options.retransmissions + 1);
  const code = options.recovery === 'soft' ? 'EIO' : 'ETIMEDOUT';
  const patience = options.recovery === 'hard' ? undefined : ({ milliseconds, code } as const);
  requests.mount = new MountJournal(journal, { ...requests.inherit(), patience });
  requests.suspicious = job.faults >= 2;
  return { mount: requests.mount, requests };
}

export function restartControls(
  { optionText, options }: MountRequest,
  keeper: KeeperLink | undefined,
): RestartControls {
  const proposals = new Map<string, { pieces: string; optionText?: string }>();
  const requireKeeper = (): KeeperLink => {
    if (keeper?.alive) return keeper;
    if (options.driver !== 'kernel')
      throw new RemedyError(
        'EINVAL',
        `driver=${options.driver} cannot be restarted`,
        'mount with the default driver',
      );
    throw new RemedyError(
      'EINVAL',
      'the mount has no keeper to start another daemon',
      'unmount and mount again',
    );
  };
  return {
    status: () => ({
      restarts: keeper?.job.restarts ?? 0,
      keeperPid: keeper?.alive ? keeper.pid : undefined,
    }),
    async restart(text) {
      const [token = '', remounts] = text.split(',');
      if (!/^\w{1,64}$/.test(token))
        throw new RemedyError('EINVAL', 'a restart needs a token', 'use nfs41ctl restart');
      await requireKeeper().restart(token, remounts ? (proposals.get(token)?.optionText ?? null) : undefined);
      return { daemonPid: process.pid };
    },
    remount(text, inEffect) {
      requireKeeper();
      const [token = '', at, piece] = text.split(',');
      const proposal = proposals.get(token) ?? { pieces: '' };
      if (proposals.set(token, proposal).size > PROPOSALS_KEPT)
        proposals.delete(proposals.keys().next().value as string);
      if (piece !== undefined) {
        if (!(Number(at) <= Math.min(proposal.pieces.length, LONGEST_OPTIONS)))
          throw new RemedyError('EINVAL', 'the options are too long, or met another restart', 'try again');
        proposal.pieces = proposal.pieces.slice(0, Number(at)) + piece;
        return { changes: false, readOnly: options.readOnly };
      }
      try {
        const wanted = Buffer.from(proposal.pieces, 'base64url').toString();
        const implied = identityOf(options).allowOther ? ['allow_other'] : [];
        proposal.optionText = remountedOptions(optionText, wanted, [...inEffect, ...implied]);
      } catch (error) {
        if (!(error instanceof UsageError)) throw error;
        throw Object.assign(new RemedyError('EINVAL', '', ''), { message: error.message });
      }
      if (proposal.pieces === '')
        throw new RemedyError('EINVAL', 'the remount met another restart', 'try again');
      const { readOnly } = parseOptions(proposal.optionText).options;
      return { changes: proposal.optionText !== optionText, readOnly };
    },
  };
}
