// node delay-proxy.js PORT MILLISECONDS [MIB_PER_SECOND]
//
// A TCP proxy to 127.0.0.1:PORT that adds a delay to each round trip, and prints the port it listens on.
// It shares the processors with what is measured, so data moves by splice(2) and is never copied.
// It waits in ppoll(2), since Node's timers are too coarse for 2 ms.
import { writeSync } from 'node:fs';
import koffi from 'koffi';

const libc = koffi.load('libc.so.6');
const socket = libc.func('int socket(int, int, int)');
const bind = libc.func('int bind(int, void *, int)');
const listen = libc.func('int listen(int, int)');
const accept = libc.func('int accept(int, void *, void *)');
const connect = libc.func('int connect(int, void *, int)');
const getsockname = libc.func('int getsockname(int, void *, void *)');
const setsockopt = libc.func('int setsockopt(int, int, int, void *, int)');
const fcntl = libc.func('int fcntl(int, int, int)');
const pipe = libc.func('int pipe(void *)');
const splice = libc.func('long splice(int, void *, int, void *, size_t, int)');
const ppoll = libc.func('int ppoll(void *, unsigned long, void *, void *)');
const close = libc.func('int close(int)');

const [AF_INET, SOCK_STREAM, IPPROTO_TCP, TCP_NODELAY] = [2, 1, 6, 1];
const [F_SETFL, O_NONBLOCK, F_SETPIPE_SZ, SPLICE_F_NONBLOCK] = [4, 0o4000, 1031, 2];
const [POLLIN, POLLOUT, EAGAIN] = [1, 4, 11];
const MIB = 1 << 20;
/** Far above the link's bandwidth times its delay. */
const MOST_HELD = 32 * MIB;

const [serverPort, delay, rate = Number.POSITIVE_INFINITY] = process.argv.slice(2).map(Number);
/** A piece is passed on whole, so on a slow link it must be small, as packets are. */
const LARGEST_PIECE = Number.isFinite(rate) ? MIB / 16 : MIB;

function check(result, what) {
  if (result < 0) throw new Error(`${what} failed with errno ${koffi.errno()}`);
  return result;
}

function loopback(port) {
  const address = Buffer.from([AF_INET, 0, 0, 0, 127, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0]);
  address.writeUInt16BE(port, 2);
  return address;
}

/** What is in flight waits in pipes. One holds at most 1 MiB, so a direction goes through several. */
function newPipe() {
  const ends = new Int32Array(2);
  check(pipe(ends), 'pipe');
  check(fcntl(ends[1], F_SETPIPE_SZ, MIB), 'enlarging a pipe');
  return { ends, held: 0 };
}

class Direction {
  pipes = [newPipe()];
  filling = this.pipes[0];
  pieces = [];
  held = 0;
  linkFreeAt = 0;
  blocked = false;

  constructor(from, to, delay) {
    Object.assign(this, { from, to, delay });
    setsockopt(from, IPPROTO_TCP, TCP_NODELAY, Int32Array.of(1), 4);
    fcntl(from, F_SETFL, O_NONBLOCK);
  }

  /** Both methods return false when the connection has ended. */
  receive() {
    const { filling, pipes } = this;
    const bytes = splice(this.from, null, filling.ends[1], null, LARGEST_PIECE, SPLICE_F_NONBLOCK);
    if (bytes === 0 || (bytes < 0 && koffi.errno() !== EAGAIN)) return false;
    if (bytes < 0) {
      // The socket was readable, so it is the pipe that is full.
      if (pipes.every(({ held }) => held > 0)) pipes.push(newPipe());
      this.filling = pipes.find(({ held }) => held === 0);
      return true;
    }
    this.linkFreeAt = Math.max(this.linkFreeAt, performance.now()) + (bytes / MIB / rate) * 1000;
    this.pieces.push({ pipe: filling, bytes, due: this.linkFreeAt + this.delay });
    filling.held += bytes;
    this.held += bytes;
    return true;
  }

  send() {
    const { pieces } = this;
    const now = performance.now();
    if (pieces.length === 0 || pieces[0].due > now) return true;
    while (pieces[1]?.due <= now && pieces[1].pipe === pieces[0].pipe) {
      const { bytes } = pieces.shift();
      pieces[0].bytes += bytes;
    }
    const [piece] = pieces;
    const bytes = splice(piece.pipe.ends[0], null, this.to, null, piece.bytes, SPLICE_F_NONBLOCK);
    this.blocked = bytes < piece.bytes;
    if (bytes < 0) return koffi.errno() === EAGAIN;
    for (const holder of [this, piece.pipe]) holder.held -= bytes;
    piece.bytes -= bytes;
    if (piece.bytes === 0) pieces.shift();
    return true;
  }
}

const listener = check(socket(AF_INET, SOCK_STREAM, 0), 'socket');
const address = loopback(0);
check(bind(listener, address, address.length), 'bind');
check(listen(listener, 16), 'listen');
getsockname(listener, address, Int32Array.of(address.length));
writeSync(1, `port ${address.readUInt16BE(2)}\n`);

/** In pairs: the calls of a connection, which take all of the delay, and its replies. */
let directions = [];

function admit() {
  const client = check(accept(listener, null, null), 'accept');
  const server = check(socket(AF_INET, SOCK_STREAM, 0), 'socket');
  check(connect(server, loopback(serverPort), address.length), 'connect');
  directions.push(new Direction(client, server, delay), new Direction(server, client, 0));
}

function hangUp({ from, to }) {
  const ended = directions.filter((each) => each.from === from || each.from === to);
  directions = directions.filter((each) => !ended.includes(each));
  for (const descriptor of ended.flatMap((each) => [
    each.from,
    ...each.pipes.flatMap(({ ends }) => [...ends]),
  ])) {
    close(descriptor);
  }
}

const timeout = new BigInt64Array(2);
for (;;) {
  // Each struct pollfd is two words: the descriptor, then the events with what happened above them.
  const polled = new Int32Array(2 + 2 * directions.length);
  polled.set([listener, POLLIN]);
  let wait = 999;
  directions.forEach(({ from, held, pieces, blocked }, index) => {
    polled[2 + 2 * index] = from;
    polled[3 + 2 * index] = (held < MOST_HELD ? POLLIN : 0) | (directions[index ^ 1].blocked ? POLLOUT : 0);
    if (pieces.length > 0 && !blocked) wait = Math.min(wait, pieces[0].due - performance.now());
  });
  timeout[1] = BigInt(Math.max(0, Math.ceil(wait * 1e6)));
  ppoll(polled, polled.length / 2, timeout, null);
  const ended = directions.filter((direction, index) => {
    const readable = (polled[3 + 2 * index] >> 16) & ~POLLOUT;
    return (readable && !direction.receive()) || !direction.send();
  });
  for (const direction of ended) hangUp(direction);
  if (polled[1] >> 16) admit();
}
