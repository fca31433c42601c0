/**
 * Raw bytes held in a string, one byte to a character. Names, file handles and stateids have this
 * form: it compares by value, serves as a Map key, and keeps no receive buffer alive.
 */
export type ByteString = string & { readonly byteString: unique symbol };

export const NO_BYTES = '' as ByteString;

export function bytesOf(buffer: Buffer, start = 0, end: number = buffer.length): ByteString {
  return buffer.toString('latin1', start, end) as ByteString;
}

export function bufferOf(bytes: ByteString): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** The UTF-8 bytes of a text. */
export function utf8(text: string): ByteString {
  return bytesOf(Buffer.from(text, 'utf8'));
}

/** Reads bytes as UTF-8. This loses invalid sequences, so it is not for names that go back out. */
export function textOf(bytes: ByteString): string {
  return bufferOf(bytes).toString('utf8');
}

/** Bytes as one line for a person: control characters cannot forge a log line or steer a terminal. */
export function printable(bytes: ByteString): string {
  return oneLine(textOf(bytes));
}

export function oneLine(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, (character) => {
    const code = character.charCodeAt(0);
    return code < 0x100 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u${code.toString(16)}`;
  });
}
