// Puts the chosen quirks between the faults and the handlers.
import type { Attributes } from '../../protocol/attributes.ts';
import type { Description } from '../../protocol/operation.ts';
import { SECINFO_NO_NAME } from '../../protocol/operations/names.ts';
import { BIND_CONN_TO_SESSION } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import type { FaultHooks } from '../compound.ts';
import type { CompoundStep, Context } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import type { ServerSettings } from '../settings.ts';
import * as attributes from './attributes.ts';
import { PERSONALITIES, type Personality, QUIRKS, type QuirkName } from './catalogue.ts';
import * as locks from './locks.ts';
import * as names from './names.ts';
import * as opens from './opens.ts';
import { type Quirk, refusing, type Wrapper } from './quirk.ts';
import * as sessions from './sessions.ts';

/** The outermost comes first, whatever the order in which they were named. */
const MAKERS: Readonly<Record<QuirkName, () => Quirk>> = {
  'no-4.2': () => ({ settings: { highestMinorVersion: 1 } }),
  'hangs-up-on-drafts': sessions.hangsUpOnDrafts,
  'no-drafts': sessions.noDrafts,
  // RFC 8881 sets no floor (section 18.36.3). Below these, some REQUIRED operation could not be sent.
  'one-slot': () => ({ limits: { slots: 1 } }),
  'few-operations': () => ({ limits: { operations: 5 } }),
  'small-messages': () => ({ limits: { message: 2048 } }),
  'no-bind-conn': () => ({ wrappers: refusing(Status.NOTSUPP, BIND_CONN_TO_SESSION) }),
  'no-callbacks': sessions.noCallbacks,
  'no-path-down': sessions.noPathDown,
  'no-reclaim-complete': sessions.noReclaimComplete,
  'no-secinfo-no-name': () => ({ wrappers: refusing(Status.NOTSUPP, SECINFO_NO_NAME) }),
  'moving-address': sessions.movingAddress,
  'utf8-names': names.utf8Names,
  'case-insensitive': names.caseInsensitive,
  'pseudo-root': attributes.pseudoRoot,
  'few-open-owners': opens.fewOpenOwners,
  'no-share-deny': opens.noShareDeny,
  'no-claim-fh': opens.noClaimFh,
  'no-exclusive-create': opens.noExclusiveCreate,
  'no-persist': () => ({ settings: { persist: false } }),
  'no-delegation-claims': opens.noDelegationClaims,
  'read-delegations-only': opens.readDelegationsOnly,
  'drops-delegations': opens.dropsDelegations,
  'bound-stateids': opens.boundStateids,
  'mandatory-locks': locks.mandatoryLocks,
  'whole-locks': locks.wholeLocks,
  'required-attributes': attributes.requiredAttributes,
  'no-file-counts': attributes.noFileCounts,
  'verifier-in-atime': attributes.verifierInAtime,
  'named-owners': attributes.namedOwners,
  'opaque-change': attributes.opaqueChange,
  'partial-access': attributes.partialAccess,
  'no-links': names.noLinks,
  'no-symlinks': names.noSymlinks,
  'no-devices': names.noDevices,
  'no-fifos': names.noFifos,
  'changing-cookie-verifier': names.changingCookieVerifier,
  'busy-directories': names.busyDirectories,
  'volatile-handles': names.volatileHandles,
  'several-handles': names.severalHandles,
};

export interface QuirkChoice {
  readonly like?: Personality | undefined;
  readonly quirks?: readonly QuirkName[] | undefined;
}

export class Quirks {
  private readonly wanted: readonly string[];
  private readonly chosen: readonly Quirk[];
  private readonly wrappers = new Map<Description, Wrapper[]>();

  constructor({ like, quirks = [] }: QuirkChoice) {
    const wanted: readonly string[] = [...(like ? PERSONALITIES[like] : []), ...quirks];
    const unknown = wanted.find((name) => !Object.hasOwn(QUIRKS, name));
    if (unknown !== undefined) throw new RangeError(`the server has no quirk ${unknown}`);
    this.wanted = wanted;
    this.chosen = Object.entries(MAKERS).flatMap(([name, make]) => (wanted.includes(name) ? make() : []));
    for (const wrapper of this.chosen.flatMap((quirk) => quirk.wrappers ?? [])) {
      this.wrappers.set(wrapper.operation, [...(this.wrappers.get(wrapper.operation) ?? []), wrapper]);
    }
  }

  /** The others are about names and state, which a data server does not have. */
  ofDataServers(): Quirks {
    const quirks = (['no-drafts', 'hangs-up-on-drafts'] as const).filter((name) =>
      this.wanted.includes(name),
    );
    return new Quirks({ quirks });
  }

  adjust(plain: ServerSettings): ServerSettings {
    const adjusted = { ...plain, limits: { ...plain.limits } };
    for (const { settings, limits } of this.chosen) {
      Object.assign(adjusted, settings);
      Object.assign(adjusted.limits, limits);
    }
    return adjusted;
  }

  /** Without quirks, calls take no step more than they did. */
  inside(faults: FaultHooks): FaultHooks {
    if (this.chosen.length === 0) return faults;
    return {
      aroundCall: (context, run) => {
        context.show = (values: Attributes, file: ExportFile): void => {
          for (const quirk of this.chosen) quirk.show?.(values, file, context);
        };
        return faults.aroundCall(context, run);
      },
      aroundStep: (context, step) => faults.aroundStep(context, this.wrapped(step)),
    };
  }

  private wrapped(step: CompoundStep): CompoundStep {
    const wrappers = this.wrappers.get(step.operation);
    if (!wrappers || step.undecodable) return step;
    const runFrom = (index: number, context: Context, args: unknown): unknown => {
      const wrapper = wrappers[index];
      if (!wrapper) return step.run(context, args);
      return wrapper.around(context, args, (changed) => runFrom(index + 1, context, changed));
    };
    return { ...step, run: (context, args) => runFrom(0, context, args) };
  }
}
