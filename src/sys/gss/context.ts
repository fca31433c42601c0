// Signs and seals messages with an established context. None of these calls waits for anything.
import { checked, type GssPointer, gssFunction, input, type OutputBuffer, takeBuffer } from './library.ts';

const importContext = gssFunction(
  'uint32_t gss_import_sec_context(_Out_ int32_t *, gss_buffer *, _Out_ void **)',
);
export const deleteContext = gssFunction(
  'uint32_t gss_delete_sec_context(_Out_ int32_t *, _Inout_ void **, void *)',
);
const getMic = gssFunction(
  'uint32_t gss_get_mic(_Out_ int32_t *, void *, uint32_t, gss_buffer *, _Out_ gss_buffer *)',
);
const verifyMic = gssFunction(
  'uint32_t gss_verify_mic(_Out_ int32_t *, void *, gss_buffer *, gss_buffer *, void *)',
);
const wrap = gssFunction(
  'uint32_t gss_wrap(_Out_ int32_t *, void *, int, uint32_t, gss_buffer *, _Out_ int *, _Out_ gss_buffer *)',
);
const unwrap = gssFunction(
  'uint32_t gss_unwrap(_Out_ int32_t *, void *, gss_buffer *, _Out_ gss_buffer *, _Out_ int *, void *)',
);

const DEFAULT_QOP = 0;

/** Every method throws GssError, also after `release`. */
export class GssContext {
  private readonly handle: [GssPointer] = [null];

  /** `exported` holds the session key, and is wiped. */
  constructor(exported: Buffer) {
    try {
      checked(importContext, input(exported), this.handle);
    } finally {
      exported.fill(0);
    }
  }

  sign(message: Buffer): Buffer {
    const checksum: OutputBuffer = {};
    checked(getMic, this.handle[0], DEFAULT_QOP, input(message), checksum);
    return takeBuffer(checksum);
  }

  verify(message: Buffer, checksum: Buffer): void {
    checked(verifyMic, this.handle[0], input(message), input(checksum), null);
  }

  seal(message: Buffer): Buffer {
    const sealed: OutputBuffer = {};
    const encrypted = [0];
    checked(wrap, this.handle[0], 1, DEFAULT_QOP, input(message), encrypted, sealed);
    return onlyIfEncrypted(takeBuffer(sealed), encrypted[0]);
  }

  unseal(sealed: Buffer): Buffer {
    const message: OutputBuffer = {};
    const encrypted = [0];
    checked(unwrap, this.handle[0], input(sealed), message, encrypted, null);
    return onlyIfEncrypted(takeBuffer(message), encrypted[0]);
  }

  release(): void {
    if (this.handle[0]) deleteContext([0], this.handle, null);
    this.handle[0] = null;
  }
}

function onlyIfEncrypted(bytes: Buffer, encrypted: number | undefined): Buffer {
  if (!encrypted) throw new Error('the message is not encrypted');
  return bytes;
}
