// A client and the reference server in memory, on a clock that only the test moves.
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { userCredential } from '../../src/base/credential.ts';
import { Client } from '../../src/client/client.ts';
import { attributeMask } from '../../src/protocol/attributes.ts';
import { READ, WRITE } from '../../src/protocol/operations/data.ts';
import { CREATE, GETATTR, GETFH, LOOKUP, PUTFH, PUTROOTFH } from '../../src/protocol/operations/names.ts';
import { OPEN, ShareAccess, Want } from '../../src/protocol/operations/state.ts';
import { ANONYMOUS_STATEID } from '../../src/protocol/types.ts';
import { authSys } from '../../src/rpc/auth/auth-sys.ts';
import type { RpcCall } from '../../src/rpc/channel.ts';
import { connector } from '../../src/rpc/endpoint.ts';
import { instantDisk } from '../../src/server/files/disk.ts';
import { startServer } from '../../src/server/server.ts';
import type { XdrReader } from '../../src/xdr/reader.ts';
import { settle } from '../rpc/manual-clock.ts';
import { memoryDialer, type Passage } from '../rpc/memory-transport.ts';
import { temporaryDirectory } from '../support/index.js';

export { settle };
export const ALWAYS = { times: Number.POSITIVE_INFINITY };
export const user = userCredential(process.getuid(), process.getgid());
export const size = GETATTR(attributeMask('size'));
export const mkdir = (name: string) => CREATE({ type: { kind: 'directory' }, name, attributes: {} });
export const read = (count: number) => READ({ stateid: ANONYMOUS_STATEID, offset: 0n, count });
export const write = (data: string | Buffer, stateid = ANONYMOUS_STATEID) =>
  WRITE({ stateid, offset: 0n, stable: 0, data: [typeof data === 'string' ? Buffer.from(data) : data] });

/** Each timer fires at its own time, and what it starts settles before the next. */
function steppingClock() {
  let now = 0;
  const timers = new Set<{ due: number; action: () => void }>();
  return {
    timers,
    now: () => now,
    after(milliseconds: number, action: () => void) {
      const timer = { due: now + milliseconds, action };
      timers.add(timer);
      return { cancel: () => void timers.delete(timer) };
    },
    async advance(milliseconds: number) {
      const end = now + milliseconds;
      for (;;) {
        await settle();
        const [next] = [...timers].sort((a, b) => a.due - b.due);
        now = Math.min(next?.due ?? end, end);
        if (!next || next.due > end) return;
        timers.delete(next);
        next.action();
      }
    },
  };
}

/** Lets a test see whether a promise has settled, without waiting for it. */
export function watch(promise: Promise<unknown>) {
  const seen = { state: 'pending', value: undefined };
  promise.then(
    (value) => Object.assign(seen, { state: 'done', value }),
    (error) => Object.assign(seen, { state: error.code ?? error.constructor.name, value: error }),
  );
  return seen;
}

export async function startRig(serverOptions = {}) {
  const clock = steppingClock();
  const directory = temporaryDirectory('export');
  const server = await startServer({
    directory,
    rootSquash: false,
    clock,
    disk: instantDisk,
    ...serverOptions,
  });
  onTestFinished(() => server.close());
  const lines: string[] = [];
  const note = (line: string) => void lines.push(line);

  /** A way to the server. `intercept` can be changed at any time. */
  function path(name = 'server', to = server) {
    const made = {
      name,
      dials: 0,
      intercept: (passage: Passage) => passage.deliver(),
      connector(service) {
        made.dials++;
        return dial(service);
      },
    };
    const dial = connector(
      memoryDialer(to.acceptor, (passage) => made.intercept(passage)),
      authSys('test'),
    );
    return made;
  }

  async function connect(options = {}) {
    const log = { error: note, warning: note, info: note };
    const paths = [path()];
    const client = await Client.connect({
      paths,
      clock,
      random: randomBytes,
      log,
      machine: user,
      ...options,
    });
    onTestFinished(() => void client.abort());
    const listener = {
      stateVoid: vi.fn(),
      reclaim: vi.fn(async () => {}),
      reopen: vi.fn(async () => {}),
      checkState: vi.fn(async () => {}),
      recall: vi.fn(),
      recallAny: vi.fn(),
      delegatedAttributes: vi.fn(),
      lockMayBeFree: vi.fn(),
    };
    client.listen(listener);
    const send = (...requests) => client.send(user, requests);
    const open = (name: string, want: number = Want.NO_DELEG) =>
      OPEN({
        seqid: 0,
        shareAccess: ShareAccess.BOTH | want,
        shareDeny: 0,
        owner: { clientid: client.clientid, owner: 'owner' },
        how: { kind: 'noCreate' },
        claim: { kind: 'null', name },
      });
    return {
      client,
      listener,
      send,
      open,
      path: paths[0],
      /** Makes the file on the server, and yields the PUTFH for it. */
      async file(name: string, content: string | Buffer = '') {
        writeFileSync(join(directory, name), content);
        return PUTFH((await send(PUTROOTFH(), LOOKUP(name), GETFH()))[2]);
      },
    };
  }

  return {
    clock,
    server,
    faults: server.faults,
    lines,
    newPath: path,
    connect,
    names: () => readdirSync(directory).sort(),
    content: (name: string) => readFileSync(join(directory, name), 'utf8'),
    /** Moves the clock until the promise has settled. */
    async finish<T>(promise: Promise<T>): Promise<T> {
      const seen = watch(promise);
      await settle();
      for (let step = 0; seen.state === 'pending'; step++) {
        if (step > 10_000) throw new Error('it never finished');
        await clock.advance(100);
      }
      return promise;
    },
  };
}

export async function connected(clientOptions = {}, serverOptions = {}) {
  const rig = await startRig(serverOptions);
  return { ...rig, ...(await rig.connect(clientOptions)) };
}

/** A client whose RPC calls, once it is connected, go to `answer`, which may pass them to the server. */
export async function intercepted(
  answer: (call: RpcCall, pass: () => Promise<XdrReader>) => Promise<XdrReader>,
  options = {},
) {
  const rig = await startRig();
  const path = rig.newPath();
  let connecting = true;
  const connector = async (service) => {
    const channel = await path.connector(service);
    const pass = channel.call.bind(channel);
    channel.call = async (call) => (connecting ? pass(call) : answer(call, () => pass(call)));
    return channel;
  };
  const made = await rig.connect({ paths: [{ name: 'server', connector }], ...options });
  connecting = false;
  return { ...rig, ...made };
}
