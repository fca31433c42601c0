import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Writable } from 'node:stream';

const STOP_TIMEOUT = 20_000;

/** A command in a process group of its own: Ctrl-C is for the demo to pass on. */
export class Child {
  readonly input: Writable;
  readonly exited: Promise<number | null>;
  private readonly process: ChildProcessWithoutNullStreams;
  private output = '';
  private onOutput = (): void => {};

  constructor(program: string, words: readonly string[]) {
    this.process = spawn(program, words, { detached: true });
    this.input = this.process.stdin.on('error', () => {});
    for (const stream of [this.process.stdout, this.process.stderr]) {
      stream.setEncoding('utf8').on('data', (text: string) => {
        this.output += text;
        this.onOutput();
      });
    }
    this.exited = new Promise((resolve, reject) => this.process.once('close', resolve).once('error', reject));
  }

  /** Fails with the command's last line if it ends first. */
  says(pattern: RegExp): Promise<RegExpExecArray> {
    return new Promise((resolve, reject) => {
      this.onOutput = (): void => {
        const match = pattern.exec(this.output);
        if (match) resolve(match);
      };
      this.exited.then(() => reject(this.failure()), reject);
    });
  }

  /** All that it printed. */
  async succeeded(): Promise<string> {
    if ((await this.exited) !== 0) throw this.failure();
    return this.output;
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    this.process.kill(signal);
    const timer = setTimeout(() => this.process.kill('SIGKILL'), STOP_TIMEOUT);
    await this.exited.catch(() => {});
    clearTimeout(timer);
  }

  private failure(): Error {
    return new Error(this.output.trim().split('\n').at(-1) || 'a command ended without a word');
  }
}
