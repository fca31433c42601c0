/** Runs pieces of work one at a time, in order. */
export class Mutex {
  /** Resolves when all work so far has ended; `undefined` when there is none. */
  busy: Promise<void> | undefined = undefined;

  run<T>(work: () => Promise<T>): Promise<T> {
    const result = this.busy ? this.busy.then(work) : work();
    const end = (): void => {
      if (this.busy === mine) this.busy = undefined;
    };
    const mine: Promise<void> = result.then(end, end);
    this.busy = mine;
    return result;
  }
}
