import { randomInt } from 'node:crypto';
import { connect, createServer } from 'node:net';

/** A loopback port that nothing listens on, below the range that outgoing connections take theirs from. */
export async function freePort() {
  for (;;) {
    const port = randomInt(21_000, 32_000);
    const free = await new Promise((resolve) => {
      const probe = createServer().once('error', () => resolve(false));
      probe.listen(port, '127.0.0.1', () => probe.close(() => resolve(true)));
    });
    if (free) return port;
  }
}

export function isListening(host, port) {
  return new Promise((resolve) => {
    const socket = connect(port, host).once('error', () => resolve(false));
    socket.once('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}
