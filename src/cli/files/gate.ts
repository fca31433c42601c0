/** Limits how many pieces of work run at once. It lets them in by groups, so that their calls travel together. */
export class Gate {
  private readonly group: number;
  private readonly waiting: (() => void)[] = [];
  private free: number;

  constructor(places: number, group: number) {
    this.free = places;
    this.group = group;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0 && this.waiting.length === 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await work();
    } finally {
      if (++this.free >= Math.min(this.group, this.waiting.length)) {
        const admitted = this.waiting.splice(0, this.free);
        this.free -= admitted.length;
        for (const enter of admitted) enter();
      }
    }
  }
}
