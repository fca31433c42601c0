// What the kernel may take a file's size to be, once the size has changed behind its back.
//
// sendfile, splice, mmap and appends go by the kernel's size without asking. A reply with attributes
// sets it, unless an invalidation or a write has overtaken that reply, which the daemon cannot see.

const SIZES_KEPT = 16;

export class KernelSize {
  /** It is no smaller than this. */
  private least: bigint;
  /** What it most likely is. */
  private likely: bigint;
  /** Sizes that it has had, and keeps if the file has shrunk and no reply got through. */
  private earlier: bigint[] | 'any';
  private walkedFor: bigint | undefined = undefined;
  private readonly reads = new Set<Promise<void>>();

  constructor(size: bigint) {
    this.least = this.likely = size;
    this.earlier = [size];
  }

  /** The file has this size now, so a reply or a short read may bring it to the kernel. */
  allow(size: bigint): void {
    if (size < this.least) this.least = size;
  }

  allowAny(): void {
    this.least = 0n;
    this.earlier = 'any';
  }

  /** A reply carries this size. It may not get through, so a larger one counts until a second walk has ended. */
  offer(size: bigint): void {
    if (size > this.likely) this.likely = size;
    this.remember(size);
  }

  /** An open is refused with ESTALE, so that the kernel looks the name up again. */
  walkAgain(size: bigint): void {
    this.walkedFor = size;
  }

  /** The open of a second walk has come, so the kernel has taken in the reply to its lookup. */
  walked(size: bigint): void {
    if (this.walkedFor === size) this.likely = size;
    this.walkedFor = undefined;
  }

  /** The kernel has raised its size to `end`, if it was smaller. */
  extend(end: bigint, size: bigint): void {
    if (end > this.least) this.least = end < size ? end : size;
    if (end > this.likely) this.likely = end;
    if (end > size) this.remember(end);
  }

  mayBe(offset: bigint, size: bigint): boolean {
    if (offset <= size) return offset >= this.least;
    return offset === this.likely || this.earlier === 'any' || this.earlier.includes(offset);
  }

  mayBeBelow(size: bigint): boolean {
    return this.least < size;
  }

  likelyAbove(size: bigint): boolean {
    return this.likely > size;
  }

  isSurely(size: bigint): boolean {
    if (this.least !== size || this.likely > size) return false;
    return this.earlier !== 'any' && this.earlier.every((each) => each <= size);
  }

  /**
   * A short read lowers the kernel's size to where it ended, but of several at once only the first
   * does. So one that starts past the end waits for those that have the true end in them.
   */
  inOrder(offset: bigint, size: bigint, read: () => Promise<void> | undefined): Promise<void> | undefined {
    if (offset > size) {
      this.remember(offset);
      return this.reads.size > 0 ? Promise.allSettled(this.reads).then(read) : read();
    }
    const reading = read();
    if (!reading) return undefined;
    this.reads.add(reading);
    return reading.finally(() => this.reads.delete(reading));
  }

  /** It has this size, or had it. */
  remember(size: bigint): void {
    if (this.earlier === 'any' || this.earlier.includes(size)) return;
    this.earlier = [...this.earlier.slice(1 - SIZES_KEPT), size];
  }
}
