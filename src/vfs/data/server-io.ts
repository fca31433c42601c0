// The page cache's way to the server, which also keeps the attributes in step with each write.
import type { Advice } from '../../base/advice.ts';
import type { FileIo, Urgency, Written } from '../../cache/cached-file.ts';
import type { Range } from '../../cache/range-map.ts';
import type { IoTarget } from '../../client/data/data-calls.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { COMMIT } from '../../protocol/operations/data.ts';
import { PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { ANONYMOUS_STATEID } from '../../protocol/types.ts';
import { totalLength } from '../../xdr/writer.ts';
import { applyAttributes, noteOwnChange } from '../attributes/attribute-cache.ts';
import { type Mount, stamp } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import type { OpenFile } from '../state/open-request.ts';
import { noteRefusal } from './refused-data.ts';

/** Runs a call that changes the file. `attributesOf` finds the attributes that followed the change. */
export async function changeFile<T>(
  mount: Mount,
  state: FileState,
  call: () => Promise<T>,
  attributesOf: (result: T) => Attributes | undefined,
): Promise<T> {
  const { inode } = state;
  const sent = stamp(mount);
  let attributes: Attributes | undefined;
  state.changing++;
  noteOwnChange(inode);
  try {
    const result = await call();
    attributes = attributesOf(result);
    return result;
  } finally {
    state.changing--;
    state.changeExpected = true;
    noteOwnChange(inode);
    if (attributes) applyAttributes(mount, inode, attributes, sent, true);
    else inode.changedAt = ++mount.serial;
  }
}

export class ServerIo implements FileIo<IoTarget> {
  private readonly mount: Mount;
  private readonly state: FileState;

  constructor(mount: Mount, state: FileState) {
    this.mount = mount;
    this.state = state;
  }

  get readSize(): number {
    return Math.min(this.mount.export.readSize, this.mount.client.limits.readBytes);
  }

  get writeSize(): number {
    return Math.min(this.mount.export.writeSize, this.mount.client.limits.writeBytes);
  }

  size(): bigint {
    return this.state.inode.size;
  }

  read(
    who: IoTarget,
    offset: bigint,
    into: Buffer,
    advice: Advice,
    urgency: Urgency,
  ): Promise<{ count: number; eof: boolean }> {
    return this.mount.dataCalls.read(who, offset, into, advice, urgency);
  }

  async write(
    who: IoTarget,
    offset: bigint,
    data: readonly Buffer[],
    stable: boolean,
    advice: Advice,
    urgency: Urgency,
  ): Promise<Written> {
    const { mount, state } = this;
    const riding = stable && state.riding?.credential.key === who.credential.key ? state.riding : undefined;
    state.riding = undefined;
    const after: Request[] = stable ? [THEN_ATTRIBUTES] : [];
    if (riding)
      after.unshift(optional(SETATTR({ stateid: ANONYMOUS_STATEID, attributes: riding.attributes })));
    const written = await changeFile(
      mount,
      state,
      () => mount.dataCalls.write(who, offset, data, stable, advice, urgency, after),
      (outcome) => outcome.after[after.length - 1] as Attributes | undefined,
    );
    // The rest of a short write moves the times again.
    if (riding)
      riding.applied =
        written.stable && written.count === totalLength(data) && written.after[1] !== undefined;
    return written;
  }

  async commit(who: IoTarget): Promise<string> {
    const { mount, state } = this;
    const sent = stamp(mount);
    const [, verifier, attributes] = await mount.client.send(who.credential, [
      PUTFH(who.fileHandle),
      COMMIT({ offset: 0n, count: 0 }),
      THEN_ATTRIBUTES,
    ]);
    if (attributes) applyAttributes(mount, state.inode, attributes, sent);
    return verifier;
  }

  advise(who: IoTarget, offset: bigint, length: bigint, advice: Advice): void {
    void this.mount.dataCalls.advise(who, offset, length, advice);
  }

  /** Only open files write through the cache. */
  writeFailed(error: unknown, who: IoTarget, range: Range): void {
    noteRefusal(this.mount, who as OpenFile, range, error);
  }
}
