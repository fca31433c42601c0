// Connections without sockets or timers. They use the real record marking, so sinks fill as over TCP.
import { DEFAULT_RECORD_LIMIT, RecordReader } from '../../src/rpc/stream/record-reader.ts';
import { frame } from '../../src/rpc/stream/record-writer.ts';
import type { Acceptor, Connection, ConnectionListener, Dialer } from '../../src/rpc/transport.ts';
import { type Encoded, flatten } from '../../src/xdr/writer.ts';

export interface Passage {
  readonly from: 'client' | 'server';
  readonly type: 'call' | 'reply';
  /** A copy of the whole message. */
  readonly bytes: Buffer;
  /** Hands it, or other bytes, to the far side. Call it late, twice or never. */
  deliver(bytes?: Buffer): void;
  /** Ends the connection at both sides. */
  cut(): void;
}

/** Each dial makes a connection to `acceptor`. `intercept` decides what becomes of every message. */
export function memoryDialer(
  acceptor: Acceptor,
  intercept: (passage: Passage) => void = (passage) => passage.deliver(),
): Dialer {
  let dials = 0;
  return async (clientListener) => {
    const listeners: Partial<Record<Passage['from'], ConnectionListener>> = { client: clientListener };
    const readers = {
      client: new RecordReader(DEFAULT_RECORD_LIMIT, (received) => listeners.client?.message(received)),
      server: new RecordReader(DEFAULT_RECORD_LIMIT, (received) => listeners.server?.message(received)),
    };
    let open = true;
    const close = (cause = new Error('the connection was closed')) => {
      if (!open) return;
      open = false;
      for (const side of ['client', 'server'] as const) {
        readers[side].stop();
        listeners[side]?.closed(cause);
      }
    };
    const end = (from: Passage['from'], port: number): Connection => {
      const counters = { inlineBytes: 0, directBytes: 0 };
      const far = readers[from === 'client' ? 'server' : 'client'];
      const send = (type: Passage['type'], message: Encoded) => {
        const bytes = Buffer.from(flatten(message));
        counters.inlineBytes += bytes.length;
        const deliver = (sent: Buffer = bytes) =>
          far.push(Buffer.concat(frame([{ parts: [sent], length: sent.length, payload: undefined }])));
        queueMicrotask(() => open && intercept({ from, type, bytes, deliver, cut: () => close() }));
      };
      return {
        kind: 'tcp',
        peer: { address: '127.0.0.1', port },
        counters,
        sendCall(xid, message, room) {
          if (room.sink) readers[from].expect(xid, room.sink);
          send('call', message);
        },
        sendReply: (_xid, message) => send('reply', message),
        close,
      };
    };
    listeners.server = acceptor(end('server', 700 + (dials++ % 300)));
    return end('client', 2049);
  };
}
