// A place for one descriptor: a message that waits in a socket of the keeper's. The file stays open for as long
// as the message waits, whatever becomes of the daemon that sent it.
import { closeSync } from 'node:fs';
import { hasErrno } from '../../base/errors.ts';
import { receiveDescriptor, sendDescriptor } from '../../sys/sockets/descriptor-passing.ts';

export class Shelf {
  private readonly input: number;
  private readonly output: number;

  constructor(input: number, output: number) {
    this.input = input;
    this.output = output;
  }

  put(descriptor: number): void {
    this.clear();
    sendDescriptor(this.input, descriptor);
  }

  /** A descriptor of the caller's own for what lies there. */
  copy(): number | undefined {
    return this.receive(true);
  }

  clear(): void {
    const descriptor = this.receive(false);
    if (descriptor !== undefined) closeSync(descriptor);
  }

  private receive(peek: boolean): number | undefined {
    try {
      return receiveDescriptor(this.output, peek);
    } catch (error) {
      if (hasErrno(error, 'EAGAIN')) return undefined;
      throw error;
    }
  }
}

/** Each direction of a pair of sockets is one shelf. */
export function shelvesOf([one, other]: readonly [number, number]): { device: Shelf; spill: Shelf } {
  return { device: new Shelf(one, other), spill: new Shelf(other, one) };
}
