// The compiled half of the optional package fuse-native. Its JavaScript half is not used: that gives
// up on a call after 15 s, overruns attribute buffers, and unmounts through a shell.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { oneLine } from '../../base/byte-string.ts';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';

/** sys/fuse/libfuse-structures.ts knows the structures of this release. */
const SUPPORTED_RELEASE = '2.2.6';
const HANDLER_SLOTS = 35;

/** The result of a call, a count or a negated errno, followed by what its reply carries. */
export type Returned = readonly [result: number, ...values: unknown[]];

/** `call` is the C structure of the call, and the parameters are as fuse-native.c passes them. */
export type NativeHandler = (call: Buffer, ...parameters: never[]) => void;

type NativeFunction = (...parameters: unknown[]) => void;

export class NativeAddon {
  private readonly exported: Record<string, unknown>;
  /** libfuse's threads use it for as long as the process lives. */
  readonly thread: Buffer;

  constructor() {
    const remedy = 'use the default driver, or install libfuse2 and the npm package fuse-native@2.2.6';
    try {
      const manifest = createRequire(import.meta.url).resolve('fuse-native/package.json');
      const require = createRequire(manifest);
      const { version } = require(manifest) as { version: string };
      if (version !== SUPPORTED_RELEASE) throw new Error(`release ${version} is installed`);
      if (!['x64', 'arm64'].includes(process.arch)) throw new Error(`this machine is ${process.arch}`);
      this.exported = require('node-gyp-build')(dirname(manifest));
    } catch (error) {
      const [reason = ''] = messageOf(error).trim().split('\n');
      throw new RemedyError('ENOENT', `fuse-native cannot be loaded (${oneLine(reason)})`, remedy);
    }
    this.thread = Buffer.alloc(this.exported.sizeof_fuse_thread_t as number);
  }

  /** Throws if libfuse cannot mount, which says why on standard error. */
  mount(path: string, options: string, handlers: Record<string, NativeHandler>): void {
    const table: NativeFunction[] = new Array(HANDLER_SLOTS).fill(() => {});
    const implemented = new Uint32Array(HANDLER_SLOTS);
    for (const [name, handler] of Object.entries(handlers)) {
      const opcode = this.exported[`op_${name}`] as number;
      table[opcode] = (call, _opcode, ...parameters): void =>
        handler(call as Buffer, ...(parameters as never[]));
      implemented[opcode] = 1;
    }
    const allocate = (size: number): Buffer => Buffer.alloc(size);
    const mount = this.exported.fuse_native_mount as NativeFunction;
    mount(path, `-o${options}`, this.thread, this, allocate, table, implemented);
  }

  /** Returns the function that lets the thread of a call go on. */
  replier(name: string): (call: Buffer, outcome: Returned) => void {
    const signal = this.exported[`fuse_native_signal_${name}`] as NativeFunction;
    return (call, outcome) => signal(call, ...outcome);
  }
}
