// Turns the operations of a call into steps that the server can run.
import { type Description, operation } from '../protocol/operation.ts';
import { SEQUENCE_QUERY } from '../protocol/operations/drafts.ts';
import { ILLEGAL } from '../protocol/operations/session.ts';
import { Status } from '../protocol/status.ts';
import type { MinorVersion } from '../protocol/types.ts';
import { nothing } from '../xdr/codec.ts';
import { XdrError, type XdrReader } from '../xdr/reader.ts';
import type { CompoundStep, Handler } from './context.ts';
import { adviceHandlers } from './operations/advice.ts';
import { attributeHandlers } from './operations/attributes.ts';
import { blockHandlers } from './operations/blocks.ts';
import { clientIdHandlers } from './operations/client-id.ts';
import { dataHandlers } from './operations/data.ts';
import { layoutHandlers } from './operations/layouts.ts';
import { lockHandlers } from './operations/locks.ts';
import { nameHandlers } from './operations/names.ts';
import { openHandlers } from './operations/opens.ts';
import { sequenceHandlers, sequenceQueryHandler } from './operations/sequence.ts';
import { sessionHandlers } from './operations/sessions.ts';
import { spaceHandlers } from './operations/space.ts';
import { xattrHandlers } from './operations/xattrs.ts';
import { refuse } from './refusal.ts';

const FIRST_OPERATION = 3;
const LAST_OPERATION = { 1: 58, 2: 75 } as const;

const HANDLERS = [
  adviceHandlers,
  attributeHandlers,
  blockHandlers,
  clientIdHandlers,
  dataHandlers,
  layoutHandlers,
  lockHandlers,
  nameHandlers,
  openHandlers,
  sequenceHandlers,
  sessionHandlers,
  spaceHandlers,
  xattrHandlers,
].flat();

function tableOf(minorVersion: MinorVersion): ReadonlyMap<number, Handler> {
  const inVersion = HANDLERS.filter(
    ({ operation: { code } }) => code <= LAST_OPERATION[minorVersion] || code > LAST_OPERATION[2],
  );
  return new Map(
    [...inVersion, sequenceQueryHandler(SEQUENCE_QUERY[minorVersion])].map((one) => [
      one.operation.code,
      one,
    ]),
  );
}

const TABLES = { 1: tableOf(1), 2: tableOf(2) } as const;

export const OPERATION_NAMES: ReadonlySet<string> = new Set(
  [...TABLES[2].values()].map((one) => one.operation.opName),
);

/** Stops after the first that cannot be decoded, since nothing after it would run. */
export function decodeSteps(reader: XdrReader, minorVersion: MinorVersion, count: number): CompoundStep[] {
  const steps: CompoundStep[] = [];
  const failing = (failed: Description, status: number): CompoundStep[] => [
    ...steps,
    {
      operation: failed,
      args: undefined,
      run: () => refuse(status),
      end: reader.position,
      undecodable: true,
    },
  ];
  while (steps.length < count) {
    if (reader.remaining < 4) return failing(ILLEGAL, Status.BADXDR);
    const code = reader.u32();
    const known = TABLES[minorVersion].get(code);
    if (!known) {
      if (code < FIRST_OPERATION || code > LAST_OPERATION[minorVersion])
        return failing(ILLEGAL, Status.OP_ILLEGAL);
      return failing(operation(code, `operation ${code}`, nothing, nothing), Status.NOTSUPP);
    }
    try {
      const args = known.operation.args.read(reader);
      steps.push({ operation: known.operation, args, run: known.run, end: reader.position });
    } catch (error) {
      if (!(error instanceof XdrError)) throw error;
      return failing(known.operation, Status.BADXDR);
    }
  }
  return steps;
}
