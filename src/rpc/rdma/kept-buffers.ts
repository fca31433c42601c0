// Buffers that stay registered for as long as their connection lasts. A small chunk is copied through one,
// which costs far less than the two system calls that register and deregister it.
//
// The peer can reach them at any time. So each has a key of its own and one direction, holds only what
// that peer has sent or been sent, and is never handed to a caller.
import type { Region } from '../../sys/rdma/verbs.ts';
import { totalLength } from '../../xdr/writer.ts';
import type { CallPlan } from './call-plan.ts';
import type { RdmaLink, Registration } from './link.ts';

const SMALLEST = 8 << 10;
export const LARGEST_KEPT = 64 << 10;

type Access = 'peer-reads' | 'peer-writes';

export class KeptBuffers {
  private readonly link: RdmaLink;
  /** The shortest first. */
  private readonly free: Record<Access, Region[]> = { 'peer-reads': [], 'peer-writes': [] };

  constructor(link: RdmaLink) {
    this.link = link;
  }

  /**
   * A region for each chunk of the call, in the order Read, Write, Reply, with the Read chunk filled.
   * `undefined` if one is too long, or no more memory may be kept.
   */
  lend({ read, sink, replyLength }: CallPlan): Registration | undefined {
    const lengths = [totalLength(read), sink?.length ?? 0, replyLength];
    if (lengths.some((length) => length > LARGEST_KEPT)) return undefined;
    const lent: [Region, Access][] = [];
    const regions: Region[] = [];
    const release = (): boolean => {
      for (const [region, access] of lent.splice(0)) this.giveBack(region, access);
      return this.link.isOpen;
    };
    for (const [index, length] of lengths.entries()) {
      if (length === 0) continue;
      const access = index === 0 ? 'peer-reads' : 'peer-writes';
      const region = this.take(length, access);
      if (!region) {
        release();
        return undefined;
      }
      const buffer = region.buffer.subarray(0, length);
      if (index === 0) read.reduce((at, part) => at + part.copy(buffer, at), 0);
      // A peer that writes less than it says must not show one user the data of another.
      else buffer.fill(0);
      lent.push([region, access]);
      regions.push({
        buffer,
        address: region.address,
        localKey: region.localKey,
        remoteKey: region.remoteKey,
      });
    }
    return { regions, release };
  }

  private take(length: number, access: Access): Region | undefined {
    const free = this.free[access];
    const index = free.findIndex(({ buffer }) => buffer.length >= length);
    if (index >= 0) return free.splice(index, 1)[0];
    return this.link.keep(Math.max(SMALLEST, 2 ** Math.ceil(Math.log2(length))), access);
  }

  private giveBack(region: Region, access: Access): void {
    const free = this.free[access];
    const index = free.findIndex(({ buffer }) => buffer.length >= region.buffer.length);
    free.splice(index < 0 ? free.length : index, 0, region);
  }
}
