// Quirks in opens, delegations and stateids (RFC 8881 sections 8 to 10, and 18.16).
import type { Description } from '../../protocol/operation.ts';
import { ALLOCATE, DEALLOCATE, READ, SEEK, WRITE } from '../../protocol/operations/data.ts';
import { READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { SETATTR } from '../../protocol/operations/names.ts';
import { EXCHANGE_ID, ExchangeFlag, SEQUENCE } from '../../protocol/operations/session.ts';
import {
  CLOSE,
  DELEGRETURN,
  LOCK,
  LOCKU,
  OPEN,
  OPEN_DOWNGRADE,
  ShareAccess,
  Want,
} from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { Context } from '../context.ts';
import { principalOf } from '../operations/client-id.ts';
import { refuse } from '../refusal.ts';
import type { HeldState } from '../state/client.ts';
import { after, around, before, type Quirk, type Wrapper } from './quirk.ts';

const OPEN_OWNERS = 128;

export const fewOpenOwners = (): Quirk => ({
  wrappers: [
    before(OPEN, ({ client }, args) => {
      const owners = new Set([args.owner.owner]);
      for (const state of client.states.values()) if (state.kind === 'open') owners.add(state.owner);
      if (owners.size > OPEN_OWNERS) refuse(Status.RESOURCE);
    }),
  ],
});

export const noShareDeny = (): Quirk => ({
  wrappers: [
    before(OPEN, (_, { shareDeny }) => {
      if (shareDeny !== 0) refuse(Status.NOTSUPP);
    }),
  ],
});

export const noDelegationClaims = (): Quirk => ({
  wrappers: [
    before(OPEN, (_, { claim }) => {
      if (claim.kind.startsWith('deleg')) refuse(Status.INVAL);
    }),
  ],
});

export const noClaimFh = (): Quirk => ({
  wrappers: [
    before(OPEN, (_, { claim }) => {
      if (claim.kind === 'fh' || claim.kind === 'delegCurFh') refuse(Status.INVAL);
    }),
  ],
});

/** Section 18.16.3: on a persistent session, GUARDED4 is exclusive enough. */
export const noExclusiveCreate = (): Quirk => ({
  settings: { persist: true },
  wrappers: [
    before(OPEN, ({ sequence }, { how }) => {
      if (sequence.session.persistent && how.kind === 'create' && 'verifier' in how.how)
        refuse(Status.NOTSUPP);
    }),
  ],
});

export const readDelegationsOnly = (): Quirk => ({
  wrappers: [
    around(OPEN, (_, args, run) => {
      if (!(args.shareAccess & ShareAccess.WRITE)) return run(args);
      return run({ ...args, shareAccess: (args.shareAccess & ~Want.MASK) | Want.NO_DELEG });
    }),
  ],
});

/** The call that wanted the recall got DELAY, and finds the way clear when it comes again. */
export const dropsDelegations = (): Quirk => ({
  wrappers: [
    before(SEQUENCE, ({ server }) => {
      for (const client of server.clients.byId.values()) {
        if (client.callbackSession) continue;
        for (const delegation of client.delegations) {
          if (delegation.recall && !delegation.recall.acknowledged) server.states.remove(delegation);
        }
      }
    }),
  ],
});

/** EXCHGID4_FLAG_BIND_PRINC_STATEID (section 18.35.3). */
export function boundStateids(): Quirk {
  const principals = new WeakMap<HeldState, number>();
  const bind = (context: Context, { other }: Stateid): void => {
    const state = context.client.states.get(other);
    if (state && !principals.has(state)) principals.set(state, principalOf(context));
  };
  const check = (context: Context, stateid: Stateid, status: number): void => {
    const state = context.client.states.get(context.resolve(stateid).other);
    const principal = state && principals.get(state);
    if (principal !== undefined && principal !== principalOf(context)) refuse(status);
  };
  const guard = (status: number, operations: readonly Description<{ stateid: Stateid }>[]): Wrapper[] =>
    operations.map((operation) => before(operation, (context, args) => check(context, args.stateid, status)));
  return {
    wrappers: [
      after(EXCHANGE_ID, (_, result) => ({
        ...result,
        flags: (result.flags | ExchangeFlag.BIND_PRINC_STATEID) >>> 0,
      })),
      after(OPEN, (context, result) => {
        bind(context, result.stateid);
        if ('stateid' in result.delegation) bind(context, result.delegation.stateid);
        return result;
      }),
      around(LOCK, async (context, args, run) => {
        const { locker } = args;
        check(context, locker.kind === 'new' ? locker.openStateid : locker.lockStateid, Status.WRONG_CRED);
        const stateid = await run(args);
        bind(context, stateid);
        return stateid;
      }),
      before(DELEGRETURN, (context, stateid) => check(context, stateid, Status.WRONG_CRED)),
      ...guard(Status.WRONG_CRED, [CLOSE, OPEN_DOWNGRADE, LOCKU]),
      ...guard(Status.ACCESS, [READ, WRITE, READ_WITH_ADVICE, WRITE_WITH_ADVICE]),
      ...guard(Status.ACCESS, [SETATTR, ALLOCATE, DEALLOCATE, SEEK]),
    ],
  };
}
