// The one owner of what the kernel has cached: attributes, names, pages and sizes.
//
// The kernel drops a page only once no request holds it locked, and writes a dirty one out first. So a
// request that waits for that can deadlock with itself. Methods that yield nothing never wait, and are safe
// anywhere. Those that yield a promise take a PageWaiter.
import type { Clock, Timer } from '../../base/clock.ts';
import { ShareAccess } from '../../protocol/operations/state.ts';
import type { KernelNotifier } from '../file-system.ts';
import type { Inode, OpenFile } from '../inodes/inode.ts';
import { KernelPages } from '../inodes/kernel-pages.ts';
import { KernelSize } from '../inodes/kernel-size.ts';
import { KeptNames } from './kept-names.ts';

/**
 * Who may wait for the kernel's pages, and never while holding a file's `resizing` mutex. READ and cached WRITE
 * are missing since they hold pages locked, and a truncate since the kernel holds write-back until its reply.
 */
export type PageWaiter =
  | 'open'
  | 'getattr'
  | 'setattr without a size'
  | 'lock'
  | 'lseek'
  | 'fsync or close'
  | 'failed direct write'
  | 'failed fallocate or copy'
  | 'new name'
  | 'delegation return'
  | 'background task';

const NO_KERNEL: KernelNotifier = {
  invalidateAttributes: (): void => {},
  invalidateData: (): Promise<void> => Promise.resolve(),
  invalidateName: (): Promise<void> => Promise.resolve(),
};
/** Long enough for the caller to be scheduled and take in its reply, on a busy machine too. */
const REPLY_TAKEN_AFTER = 250;
/** A writer that has been quiet for this long is taken to be done. */
const WRITER_PAUSE = 1000;

function pagesOf(inode: Inode): KernelPages {
  inode.kernelPages ??= new KernelPages();
  return inode.kernelPages;
}

export class KernelCache {
  readonly names = new KeptNames((parent, name) => void this.notifier.invalidateName(parent, name));
  private notifier = NO_KERNEL;
  private directWriteWaits = false;
  private readonly clock: Clock;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  attach(notifier: KernelNotifier): void {
    this.notifier = notifier;
  }

  get traits(): Pick<KernelNotifier, 'mapsDirectFiles' | 'ignoresDirect' | 'keepsNoNames'> {
    return this.notifier;
  }

  // Attributes

  dropAttributes(inode: Inode): void {
    this.notifier.invalidateAttributes(inode.node);
  }

  /** A reply is about to carry them. */
  attributesOffered(inode: Inode): void {
    inode.kernelRightsOutdated = false;
    inode.kernelPages?.size?.offer(inode.size);
  }

  /** A reply is about to carry this mtime. */
  mtimeOffered({ kernelPages }: Inode, mtime: bigint): void {
    if (kernelPages) kernelPages.shown = { mtime, generation: kernelPages.generation };
  }

  /** For each write(2) that goes through the kernel's pages, and so leaves them right. */
  wroteThrough(inode: Inode): void {
    pagesOf(inode).writtenAt = this.clock.now();
  }

  /**
   * The kernel drops all of a file's pages when a reply shows a new mtime. While only our own writes have moved it,
   * this yields the old one, for replies that no program sees and that the kernel does not keep.
   */
  mtimeThatKeepsPages(inode: Inode): bigint | undefined {
    const pages = inode.kernelPages;
    if (!this.notifier.raiseSize || !pages?.shown || pages.writtenAt === undefined) return undefined;
    if (pages.shown.generation !== pages.generation || this.isOutdated(inode)) return undefined;
    const writing = inode.state?.data.unflushed || this.clock.now() - pages.writtenAt < WRITER_PAUSE;
    return writing ? pages.shown.mtime : undefined;
  }

  /** The mode, owner or ACL that the kernel checks against has changed. */
  outdateRights(inode: Inode): void {
    if (inode.kernelRightsOutdated || inode.lookups === 0) return;
    inode.kernelRightsOutdated = true;
    // Not at once: a reply may be about to carry the attributes, and the kernel would discard them.
    this.clock.after(0, () => {
      if (inode.kernelRightsOutdated) this.dropAttributes(inode);
      inode.kernelRightsOutdated = false;
    });
  }

  // The size

  /** The server has shown a size other than `before`. */
  sizeChanged(inode: Inode, before: bigint): void {
    if (!inode.isRegular || inode.lookups === 0) return;
    this.doubtSize(inode, before)?.allow(inode.size);
    // The kernel follows a truncate or a fallocate by itself.
    if (!inode.state?.resizing.busy) this.outdatePages(inode);
  }

  /** For a size that the kernel has, or may still have, though it is no longer the inode's. */
  doubtSize(inode: Inode, size: bigint): KernelSize | undefined {
    const pages = pagesOf(inode);
    if (this.notifier.raiseSize) pages.size ??= new KernelSize(size);
    pages.size?.remember(size);
    return pages.size;
  }

  /** The kernel never heard how a change ended. */
  forgetSize(inode: Inode): void {
    this.doubtSize(inode, inode.size)?.allowAny();
    this.outdatePages(inode);
  }

  /** The kernel takes the inode's size from this reply, whatever has overtaken it. */
  sizeSet(inode: Inode): void {
    if (inode.kernelPages) inode.kernelPages.size = undefined;
  }

  /** The kernel has seen a call extend the file to `end`. */
  extended(inode: Inode, end: bigint): void {
    const size = inode.kernelPages?.size;
    size?.extend(end, inode.size);
    if (size?.isSurely(inode.size)) this.sizeSet(inode);
  }

  sizeMayBeShort(inode: Inode): boolean {
    return inode.kernelPages?.size?.mayBeBelow(inode.size) ?? false;
  }

  /** An append comes at the size that the kernel has. RWF_NOAPPEND shows only by coming elsewhere. */
  mayEndAt(inode: Inode, offset: bigint): boolean {
    if (offset === inode.size || !this.notifier.raiseSize) return true;
    return inode.kernelPages?.size?.mayBe(offset, inode.size) ?? false;
  }

  /** A READ past the end may have kept the last page's short READ from lowering the size, so that page is read again. */
  serveRead(inode: Inode, offset: bigint, read: () => Promise<void> | undefined): Promise<void> | undefined {
    const size = inode.kernelPages?.size;
    if (!size) return read();
    const reading = size.inOrder(offset, inode.size, read);
    if (offset <= inode.size) return reading;
    return Promise.resolve(reading).then(() => this.shedPages(inode, inode.size, 1n));
  }

  /** For an open. Nothing but a reply with attributes lowers the kernel's size, and a second walk brings one. */
  needsSecondWalk(inode: Inode, retriesStale: boolean): Promise<void> | undefined {
    const size = inode.kernelPages?.size;
    if (!retriesStale) size?.walked(inode.size);
    if (!retriesStale || !size?.likelyAbove(inode.size)) return undefined;
    return this.refresh(inode, 'open').then(() => inode.kernelPages?.size?.walkAgain(inode.size));
  }

  /** The kernel is about to truncate to the size that it has, which would cut off what another client added. */
  async directWriteFailed(inode: Inode): Promise<void> {
    // Each holds one of the kernel's few background places, and the READ of a locked page needs one too.
    if (this.directWriteWaits || !this.sizeMayBeShort(inode)) return;
    this.directWriteWaits = true;
    try {
      await this.refresh(inode, 'failed direct write');
    } finally {
      this.directWriteWaits = false;
    }
  }

  // Pages

  /** The next open drops the pages. For files that are open already, an invalidation follows. */
  outdatePages(inode: Inode): void {
    const pages = this.outdateForNextOpen(inode);
    // Not at once: the kernel discards the attributes in a reply that an invalidation has overtaken.
    if (inode.state?.opens.size) pages.due ??= this.refreshAfter(inode, 1);
  }

  outdateForNextOpen(inode: Inode): KernelPages {
    const pages = pagesOf(inode);
    pages.generation++;
    return pages;
  }

  /**
   * For a reply that brings a new mode. The invalidation of an open file's pages would void it, and the caller be
   * refused by the old mode. An open or a lock still invalidates at once, and so does the kernel if the mtime moved.
   */
  postponeRefresh(inode: Inode): void {
    const pages = inode.kernelPages;
    if (!pages?.due) return;
    pages.due.cancel();
    pages.due = this.refreshAfter(inode, REPLY_TAKEN_AFTER);
  }

  /** Drops the pages of a range, some time soon. */
  shedPages(inode: Inode, offset: bigint, length: bigint): void {
    void this.notifier.invalidateData(inode.node, offset, length);
  }

  /** With the bytes that an open has just read, before its reply. The program's read then needs no request. */
  fill({ state, inode, direct }: OpenFile, data: Buffer): void {
    // A read through another descriptor holds its pages locked until this thread answers it.
    if (direct || state.opens.size > 1 || this.isOutdated(inode) || state.data.unflushed) return;
    if (BigInt(data.length) === inode.size) this.notifier.offerData?.(inode.node, data);
  }

  /** Before the reply to an open. Says whether the kernel may keep its pages. */
  async opening(file: OpenFile): Promise<boolean> {
    const { inode } = file;
    const pages = pagesOf(inode);
    // An invalidation that is due would overtake the GETATTR that follows this open, and void its size.
    // The reply to an open has no size, and sendfile and mmap never ask for one.
    if (pages.due || this.sizeMayBeShort(inode)) await this.refresh(inode, 'open');
    const keep = !this.isOutdated(inode);
    if (!keep) this.dropAttributes(inode);
    file.generation = pages.generation;
    // If the kernel has another, it just drops the pages once more.
    this.mtimeOffered(inode, pages.shown?.mtime ?? inode.mtime);
    return keep;
  }

  /** A request on this file shows that the kernel has finished the open, and dropped the pages it was told to. */
  used({ inode: { kernelPages }, generation }: OpenFile): void {
    if (kernelPages && kernelPages.dropped < generation) kernelPages.dropped = generation;
  }

  /** The kernel can show a size and still discard it, and a program maps as much as it was shown. */
  beforeStat(inode: Inode): Promise<void> | undefined {
    const pages = inode.kernelPages;
    const behind = pages && pages.dropped < pages.generation && this.sizeMayBeShort(inode);
    return behind && inode.state?.opens.size ? this.refresh(inode, 'getattr') : undefined;
  }

  /** Has the kernel write out dirty mapped pages, by dropping all of the range. */
  writeBack(inode: Inode, _by: PageWaiter, offset?: bigint, length?: bigint): Promise<void> {
    return this.notifier.invalidateData(inode.node, offset, length);
  }

  /** The same, if a mapping can have stored anything. */
  async collectMappedStores(inode: Inode | undefined, by: PageWaiter): Promise<void> {
    for (const file of inode?.state?.opens ?? []) {
      if (file.shareAccess === ShareAccess.BOTH && !file.closing) return this.writeBack(file.inode, by);
    }
  }

  /** Resolves when the kernel has no outdated page, and all of the size. */
  async refresh(inode: Inode, _by: PageWaiter): Promise<void> {
    const pages = pagesOf(inode);
    pages.due?.cancel();
    pages.due = undefined;
    if (!this.isOutdated(inode)) return;
    // A second invalidation for the same change could overtake the reply that brings the kernel a smaller size.
    if (pages.refresh?.generation === pages.generation) return pages.refresh.done;
    const refresh = { generation: pages.generation, done: this.invalidateAndResize(inode, pages) };
    pages.refresh = refresh;
    await refresh.done;
    if (pages.refresh === refresh) pages.refresh = undefined;
  }

  private async invalidateAndResize(inode: Inode, pages: KernelPages): Promise<void> {
    const { generation } = pages;
    await this.notifier.invalidateData(inode.node);
    // Only now: a larger size would bare the zeros behind the old end in the last page.
    if (this.sizeMayBeShort(inode)) {
      const size = inode.shownSize;
      await this.notifier.raiseSize?.(inode.node, size);
      // A truncate may have overtaken it.
      if (inode.size < size) this.doubtSize(inode, size)?.allow(inode.size);
      this.extended(inode, size);
    }
    pages.dropped = Math.max(pages.dropped, generation);
  }

  private refreshAfter(inode: Inode, milliseconds: number): Timer {
    return this.clock.after(milliseconds, () => void this.refresh(inode, 'background task'));
  }

  private isOutdated(inode: Inode): boolean {
    const pages = pagesOf(inode);
    return pages.dropped < pages.generation || this.sizeMayBeShort(inode);
  }
}
