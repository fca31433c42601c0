// One layout, from its LAYOUTGET to its end (RFC 8881 section 12.5).
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Request, ResultOf } from '../../protocol/operation.ts';
import {
  type FilesLayout,
  filesLayout,
  IoMode,
  type LAYOUTGET,
  LAYOUTRETURN,
  LayoutType,
} from '../../protocol/operations/layouts.ts';
import { MAX_UINT64, type Stateid } from '../../protocol/types.ts';
import { decode } from '../../xdr/codec.ts';

export const NO_BODY = Buffer.alloc(0);

export interface Segment extends FilesLayout {
  readonly start: bigint;
  readonly end: bigint;
  readonly writable: boolean;
}

/** Thrown where a call cannot go by its layout after all, through no fault of a server. */
export class LayoutGone extends ErrnoError {
  constructor() {
    super('EIO', 'the layout is no longer held');
  }
}

export function layoutReturn(what: Parameters<typeof LAYOUTRETURN>[0]['what']): Request {
  return LAYOUTRETURN({ reclaim: false, type: LayoutType.FILES, iomode: IoMode.ANY, what });
}

export class Layout {
  readonly credential: Credential;
  stateid: Stateid;
  segments: readonly Segment[] = [];
  /** `returning` takes no new I/O, but may still be committed. `void` is unknown to the server. */
  phase: 'held' | 'returning' | 'void' = 'held';
  /** The calls that data servers have under it. None rejects. */
  readonly calls = new Set<Promise<unknown>>();
  private wanted = false;
  private onWanted: (() => void) | undefined = undefined;

  constructor(credential: Credential, stateid: Stateid) {
    this.credential = credential;
    this.stateid = stateid;
  }

  /** Resolves when the server has recalled it, or no longer has it. Only the latest caller hears, so none pile up. */
  wantedBack(): Promise<void> {
    return new Promise((resolve) => {
      if (this.wanted) resolve();
      else this.onWanted = resolve;
    });
  }

  recalled(): void {
    this.wanted = true;
    this.onWanted?.();
  }

  get returnRequest(): Request {
    return layoutReturn({
      kind: 'file',
      offset: 0n,
      length: MAX_UINT64,
      stateid: this.stateid,
      body: NO_BODY,
    });
  }

  /** Throws if one cannot be decoded. */
  adopt({ segments }: ResultOf<typeof LAYOUTGET>): void {
    this.segments = segments
      .filter(({ type }) => type === LayoutType.FILES)
      .map(({ offset, length, iomode, body }) => {
        const striping = decode(filesLayout, body);
        return { ...striping, start: offset, end: offset + length, writable: iomode === IoMode.RW };
      });
  }

  segmentAt(offset: bigint, writing: boolean): Segment | undefined {
    return this.segments.find(
      ({ start, end, patternOffset, writable }) =>
        start <= offset && patternOffset <= offset && offset < end && (writable || !writing),
    );
  }

  leave(phase: 'returning' | 'void'): void {
    if (this.phase !== 'void') this.phase = phase;
    if (phase === 'void') this.recalled();
  }
}
