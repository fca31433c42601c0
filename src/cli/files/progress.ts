// What a copy has done, and the line on a terminal that shows it.
const INTERVAL = 200;
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];

export function sizeText(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${UNITS[power]}`;
}

export class Progress {
  readonly done = { files: 0, directories: 0, bytes: 0 };
  /** It grows while the tree is read. */
  readonly found = { files: 0, bytes: 0 };
  private readonly visible: boolean;
  private timer: NodeJS.Timeout | undefined = undefined;
  private startedAt = 0;

  constructor(visible: boolean) {
    this.visible = visible;
  }

  start(): void {
    this.startedAt = performance.now();
    if (this.visible) this.timer = setInterval(() => this.draw(), INTERVAL);
  }

  /** Makes room for a message. */
  clear(): void {
    if (this.timer) process.stderr.write('\r\x1b[K');
  }

  end(): void {
    if (!this.timer) return;
    this.clear();
    if (this.done.files > 0) process.stderr.write(`${this.line()}\n`);
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private draw(): void {
    process.stderr.write(`\r${this.line().slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
  }

  private line(): string {
    const { done, found } = this;
    const rate = sizeText((done.bytes * 1000) / Math.max(performance.now() - this.startedAt, 1));
    const bytes = `${sizeText(done.bytes)} of ${sizeText(Math.max(found.bytes, done.bytes))}`;
    return `${done.files} of ${found.files} files, ${bytes}, ${rate}/s`;
  }
}
