// Building blocks that describe a type once, for both directions.
import type { ByteString } from '../base/byte-string.ts';
import { XdrError, XdrReader } from './reader.ts';
import { flatten, XdrWriter } from './writer.ts';

export interface Codec<T> {
  write(writer: XdrWriter, value: T): void;
  read(reader: XdrReader): T;
}

export type ValueOf<C> = C extends Codec<infer T> ? T : never;
type Fields = Record<string, Codec<unknown>>;
type StructOf<F> = { [K in keyof F]: ValueOf<F[K]> };
type UnionOf<Arms extends Record<string, readonly [number, Fields]>> = {
  [K in keyof Arms]: { kind: K } & StructOf<Arms[K][1]>;
}[keyof Arms];

export const nothing: Codec<void> = { write: () => {}, read: () => {} };
export const u32: Codec<number> = { write: (w, value) => w.u32(value), read: (r) => r.u32() };
export const u64: Codec<bigint> = { write: (w, value) => w.u64(value), read: (r) => r.u64() };
export const bool: Codec<boolean> = { write: (w, value) => w.bool(value), read: (r) => r.bool() };

export function bytes(limit: number): Codec<ByteString> {
  return { write: (w, value) => w.bytes(value), read: (r) => r.bytes(limit) };
}

export function fixedBytes(length: number): Codec<ByteString> {
  return {
    write(writer: XdrWriter, value: ByteString): void {
      if (value.length !== length) throw new RangeError(`expected ${length} bytes, got ${value.length}`);
      writer.fixedBytes(value);
    },
    read: (r) => r.fixedBytes(length),
  };
}

/** Decodes to a view of the message: copy it before keeping it. */
export function opaque(limit: number): Codec<Buffer> {
  return { write: (w, value) => w.opaque(value), read: (r) => r.opaque(limit) };
}

export function array<T>(item: Codec<T>, limit: number): Codec<readonly T[]> {
  return {
    write(writer: XdrWriter, values: readonly T[]): void {
      writer.u32(values.length);
      for (let at = 0; at < values.length; at++) item.write(writer, values[at] as T);
    },
    read(reader: XdrReader): T[] {
      const values: T[] = [];
      for (let left = reader.length(limit); left > 0; left--) values.push(item.read(reader));
      return values;
    },
  };
}

/** A linked list (RFC 4506 section 4.19). */
export function list<T>(item: Codec<T>, limit: number): Codec<readonly T[]> {
  return {
    write(writer: XdrWriter, values: readonly T[]): void {
      for (const value of values) {
        writer.bool(true);
        item.write(writer, value);
      }
      writer.bool(false);
    },
    read(reader: XdrReader): T[] {
      const values: T[] = [];
      while (reader.bool()) {
        if (values.length === limit) throw new XdrError(`a list has more than ${limit} items`);
        values.push(item.read(reader));
      }
      return values;
    },
  };
}

/** An optional value. An array of at most one item has the same bytes. */
export function maybe<T>(item: Codec<T>): Codec<T | undefined> {
  return {
    write(writer: XdrWriter, value: T | undefined): void {
      writer.bool(value !== undefined);
      if (value !== undefined) item.write(writer, value);
    },
    read: (r) => (r.bool() ? item.read(r) : undefined),
  };
}

export function struct<F extends Fields>(fields: F): Codec<StructOf<F>> {
  const names = Object.keys(fields);
  const codecs = Object.values(fields);
  // Indexed loops: iterators and destructuring are slow until V8 has optimised a function.
  return {
    write(writer: XdrWriter, value: StructOf<F>): void {
      for (let at = 0; at < names.length; at++)
        (codecs[at] as Codec<unknown>).write(writer, value[names[at] as string]);
    },
    read(reader: XdrReader): StructOf<F> {
      const value: Record<string, unknown> = {};
      for (let at = 0; at < names.length; at++)
        value[names[at] as string] = (codecs[at] as Codec<unknown>).read(reader);
      return value as StructOf<F>;
    },
  };
}

/** A discriminated union. Each arm is `kind: [discriminant, fields]`, and decodes to `{ kind, ...fields }`. */
export function union<const Arms extends Record<string, readonly [number, Fields]>>(
  arms: Arms,
): Codec<UnionOf<Arms>> {
  const all = Object.entries(arms).map(([kind, [code, fields]]) => ({ kind, code, body: struct(fields) }));
  const byKind = new Map(all.map((arm) => [arm.kind, arm]));
  const byCode = new Map(all.map((arm) => [arm.code, arm]));
  return {
    write(writer: XdrWriter, value: UnionOf<Arms>): void {
      const arm = byKind.get(value.kind as string);
      if (!arm) throw new RangeError(`a union has no arm ${String(value.kind)}`);
      writer.u32(arm.code);
      arm.body.write(writer, value);
    },
    read(reader: XdrReader): UnionOf<Arms> {
      const discriminant = reader.u32();
      const arm = byCode.get(discriminant);
      if (!arm) throw new XdrError(`a union has no arm ${discriminant}`);
      const value = arm.body.read(reader);
      value.kind = arm.kind;
      return value as UnionOf<Arms>;
    },
  };
}

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const writer = new XdrWriter();
  codec.write(writer, value);
  return flatten(writer.finish());
}

/** Decodes a buffer that holds exactly one value. */
export function decode<T>(codec: Codec<T>, buffer: Buffer): T {
  const reader = new XdrReader(buffer);
  const value = codec.read(reader);
  if (reader.remaining > 0) throw new XdrError(`${reader.remaining} bytes are left over`);
  return value;
}
