import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { authSys } from '../../src/rpc/auth-sys.ts';
import { acceptor, connector } from '../../src/rpc/endpoint.ts';
import { listenTcp, tcpDialer } from '../../src/rpc/tcp.ts';
import { echo, echoService } from './echo-service.ts';
import { memoryDialer } from './memory-transport.ts';

test.each(['tcp', 'memory'])('payloads land in their sinks over %s', async (kind) => {
  const listening = await listenTcp({ address: '127.0.0.1', port: 0 }, acceptor(echoService));
  onTestFinished(() => listening.close());
  const dialer =
    kind === 'tcp'
      ? tcpDialer({ host: '127.0.0.1', port: listening.port, privilegedPort: 'if-permitted' })
      : memoryDialer(acceptor(echoService));
  const channel = await connector(dialer, authSys('test'))(echoService);
  await Promise.all(
    [0, 1, 4096, 70001, 1 << 20, 3, 1 << 20].map(async (size) => {
      const data = randomBytes(size);
      const sink = Buffer.alloc(size);
      const reply = await echo(channel, data, sink);
      expect(reply.data.equals(data)).toBe(true);
      if (size > 1024) expect(sink.equals(data)).toBe(true);
    }),
  );
});
