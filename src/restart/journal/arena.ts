/** Sparse memory that outlives the daemon, addressed from 0. What was never written reads as zeros. */
export interface Arena {
  /** Throws if there is no address space left. */
  map(address: number, length: number): Buffer;
  /** Gives the memory of whole pages back to the system. */
  erase(address: number, length: number): void;
  /** Makes the pages present, as huge ones if `huge` and the kernel can. */
  populate(memory: Buffer, huge: boolean): void;
}
