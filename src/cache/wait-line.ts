interface Waiter {
  readonly attempt: () => boolean;
  next: Waiter | undefined;
}

/** Work that waits its turn for some resource: first come, first served. */
export class WaitLine {
  private head: Waiter | undefined;
  private tail: Waiter | undefined;
  private waking = false;

  get empty(): boolean {
    return this.head === undefined;
  }

  /** At the head of the line, `attempt` runs after each `wake` until it says true. It must not throw. */
  join(attempt: () => boolean): void {
    const waiter = { attempt, next: undefined };
    if (this.tail === undefined) this.head = waiter;
    else this.tail.next = waiter;
    this.tail = waiter;
  }

  /** The attempts run later, so this may be called in the middle of a change. */
  wake(): void {
    if (this.head === undefined || this.waking) return;
    this.waking = true;
    queueMicrotask(() => {
      this.waking = false;
      while (this.head?.attempt()) {
        this.head = this.head.next;
        if (this.head === undefined) this.tail = undefined;
      }
    });
  }
}
