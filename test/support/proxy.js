// A proxy that knows where RPC records end, so that a test can count calls and break chosen ones.
// It runs in the test's process: reach a mount behind it only through commands and async calls.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onCleanUp } from './cleanup.js';
import { callDecoder, recordMark, recordSplitter } from './rpc-records.js';
import { exportAt } from './server-process.js';

const CALL = 0;

/** Flips one bit of a record, `fromEnd` bytes before its end. For use in a hook. */
export function flipBit({ bytes }, fromEnd = Math.ceil(bytes.length / 2)) {
  bytes[bytes.length - fromEnd] ^= 1;
}

/**
 * The hooks `onCall(call)`, `onReply(reply, call)` and `onCallback(call)` may change `bytes`, and
 * return nothing to pass the record on, 'drop', 'cut', or a promise of one of these to hold it.
 * A call is `{ xid, operations, args, offsets, tag, bytes, size, connection }`.
 */
export async function startProxy(server, { delay = 0, address = '127.0.0.1', port = 0 } = {}) {
  const decode = await callDecoder();
  const links = new Set();
  const holds = new Set();
  let silenced;
  let refusing = false;

  function judge(hook, record, call) {
    for (const hold of holds) {
      if (hold.hook !== hook || !hold.matches(call)) continue;
      holds.delete(hold);
      hold.arrive(call);
      return hold.released;
    }
    return proxy[hook]?.(record, call);
  }

  function inspect(link, bytes, fromClient) {
    if (bytes.readUInt32BE(4) === CALL) {
      const call = { ...decode(bytes, fromClient ? 'fore' : 'back'), connection: link.number };
      // What is remembered leaves out the bytes, which can be gigabytes in all.
      const { xid, operations, tag, size, connection } = call;
      (fromClient ? proxy.calls : proxy.callbacks).push({ xid, operations, tag, size, connection });
      if (fromClient) link.unanswered.set(xid, call);
      return [call, judge(fromClient ? 'onCall' : 'onCallback', call, call)];
    }
    const reply = { xid: bytes.readUInt32BE(0), bytes };
    const call = !fromClient && link.unanswered.get(reply.xid);
    if (!call) return [reply];
    link.unanswered.delete(reply.xid);
    return [reply, judge('onReply', reply, call)];
  }

  function relay(link, from, to, fromClient) {
    // Counts the records on their way, so that a held call still arrives after its sender has gone.
    let onTheirWay = 1;
    const arrived = () => --onTheirWay === 0 && to.end();
    const send = (bytes) => {
      if (silenced) return silenced.push(() => send(bytes));
      if (to.writable) {
        to.cork();
        to.write(recordMark(bytes));
        to.write(bytes);
        to.uncork();
      }
      arrived();
    };
    const act = (record, action) => {
      if (action === 'cut') link.cut();
      else if (action === 'drop') arrived();
      else if (proxy.delay > 0) setTimeout(send, proxy.delay / 2, record.bytes);
      else send(record.bytes);
    };
    const split = recordSplitter((bytes) => {
      if (from.destroyed) return;
      onTheirWay++;
      const [record, action] = inspect(link, bytes, fromClient);
      if (action instanceof Promise) action.then((later) => act(record, later));
      else act(record, action);
    });
    from.on('data', (chunk) => {
      proxy.bytes += chunk.length;
      split(chunk);
    });
    // 'close' follows every error.
    from.on('error', () => {}).once('close', arrived);
  }

  const listener = createServer({ noDelay: true }, (client) => {
    if (refusing) return client.resetAndDestroy();
    const upstream = connect({ host: server.host, port: server.port, noDelay: true });
    const link = {
      number: ++proxy.connections,
      unanswered: new Map(),
      cut() {
        client.destroy();
        upstream.destroy();
      },
    };
    links.add(link);
    for (const socket of [client, upstream]) {
      socket.once('close', () => client.destroyed && upstream.destroyed && links.delete(link));
    }
    relay(link, client, upstream, true);
    relay(link, upstream, client, false);
  });
  await once(listener.listen(port, address), 'listening');

  const proxy = {
    ...exportAt(server.host === 'localhost' ? server.host : address, listener.address().port, server.path),
    directory: server.directory,
    lease: server.lease,
    run: server.run,
    /** Milliseconds added to each round trip. */
    delay,
    calls: [],
    callbacks: [],
    /** Bytes in both directions. */
    bytes: 0,
    /** How many connections there have been. */
    connections: 0,
    /** How often an operation or callback was sent. Without one, the calls that do more than renew the lease. */
    count(operation) {
      if (!operation) return proxy.calls.filter((call) => call.operations.join() !== 'SEQUENCE').length;
      const sent = [...proxy.calls, ...proxy.callbacks].flatMap((call) => call.operations);
      return sent.filter((name) => name === operation).length;
    },
    reset() {
      Object.assign(proxy, { calls: [], callbacks: [], bytes: 0 });
    },
    cut() {
      for (const link of links) link.cut();
    },
    /** Keeps connections open but passes nothing, until `resume`. */
    silence() {
      silenced ??= [];
    },
    /** Cuts the connections and resets new ones, until `resume`. */
    refuse() {
      refusing = true;
      proxy.cut();
    },
    resume() {
      const waiting = silenced ?? [];
      silenced = undefined;
      refusing = false;
      for (const send of waiting) send();
    },
    /**
     * Holds the next call that has the named operation or passes the given test; or, `at` 'reply' or
     * 'callback', that. `arrived` resolves to the call, and `release` takes a hook's action.
     */
    hold(wanted, at = 'call') {
      const hook = { call: 'onCall', reply: 'onReply', callback: 'onCallback' }[at];
      const matches = typeof wanted === 'string' ? (call) => call.operations.includes(wanted) : wanted;
      let release;
      const released = new Promise((resolve) => {
        release = resolve;
      });
      return { release, arrived: new Promise((arrive) => holds.add({ hook, matches, arrive, released })) };
    },
    stop: onCleanUp(() => {
      listener.close();
      proxy.cut();
    }),
  };
  return proxy;
}
