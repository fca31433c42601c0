// MIT's GSS-API library (RFC 2744), loaded on first use.
import koffi from 'koffi';
import { RemedyError } from '../../base/errors.ts';

/** An address in the library's memory. */
export type GssPointer = bigint | null;

/** A gss_buffer_desc that the library fills. `takeBuffer` frees it. */
export interface OutputBuffer {
  length?: number;
  value?: GssPointer;
}

type GssFunction = (...parameters: unknown[]) => number;

const LIBRARY = 'libgssapi_krb5.so.2';
const GSS_C_GSS_CODE = 1;
const GSS_C_MECH_CODE = 2;
/** The calling and routine errors of a major status; the rest is only information. */
const ERROR_BITS = 0xffff0000;

let library: ReturnType<typeof koffi.load> | undefined;

function load(): NonNullable<typeof library> {
  if (library) return library;
  try {
    library = koffi.load(LIBRARY);
  } catch {
    throw new RemedyError(
      'ENOENT',
      `Kerberos needs ${LIBRARY}, which cannot be loaded`,
      'install the package libgssapi-krb5-2 or krb5-libs',
    );
  }
  koffi.struct('gss_buffer', { length: 'size_t', value: 'void *' });
  koffi.struct('gss_oid', { length: 'uint32_t', elements: 'void *' });
  koffi.struct('gss_key_value', { key: 'const char *', value: 'const char *' });
  koffi.struct('gss_key_value_set', { count: 'uint32_t', elements: 'gss_key_value *' });
  return library;
}

/** A function of the library, or of one that it links to, bound at its first call. */
export function gssFunction(prototype: string): GssFunction {
  let bound: GssFunction | undefined;
  return (...parameters: unknown[]): number => {
    bound ??= load().func(prototype) as GssFunction;
    return bound(...parameters);
  };
}

const memcpy = gssFunction('void memcpy(void *, const void *, size_t)');
const releaseBuffer = gssFunction('uint32_t gss_release_buffer(_Out_ int32_t *, gss_buffer *)');
const displayStatus = gssFunction(
  'uint32_t gss_display_status(_Out_ int32_t *, uint32_t, int, void *, _Inout_ uint32_t *, _Out_ gss_buffer *)',
);

export function input(bytes: Buffer): { length: number; value: Buffer } {
  return { length: bytes.length, value: bytes };
}

export function takeBuffer(output: OutputBuffer): Buffer {
  const bytes = Buffer.allocUnsafe(Number(output.length ?? 0));
  if (bytes.length > 0) memcpy(bytes, output.value, bytes.length);
  releaseBuffer([0], output);
  return bytes;
}

export class GssError extends Error {
  /** The Kerberos library's own code, or 0. */
  readonly minor: number;

  constructor(major: number, minor: number) {
    const text: OutputBuffer = {};
    displayStatus([0], (minor || major) >>> 0, minor ? GSS_C_MECH_CODE : GSS_C_GSS_CODE, null, [0], text);
    super(takeBuffer(text).toString().replaceAll('\0', ''));
    this.minor = minor;
  }
}

/** Calls a function whose first parameter is the minor status, and returns the major one. */
export function checked(foreign: GssFunction, ...parameters: unknown[]): number {
  const minor: [number] = [0];
  const major = foreign(minor, ...parameters);
  if (major & ERROR_BITS) throw new GssError(major, minor[0]);
  return major;
}
