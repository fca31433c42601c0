import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { flipBit, isMounted, projectRoot, run, start, startProxy, waitFor } from './index.js';
import { recordMark, recordSplitter } from './rpc-records.js';

const isRunning = (pid) => {
  try {
    return !readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z');
  } catch {
    return false;
  }
};

describe('the harness', () => {
  it.each(['SIGINT', 'SIGKILL'])(
    'leaves no process, mount or directory when its process gets %s',
    async (signal) => {
      const script = `
      import { mount, startReferenceServer } from './test/support/index.js';
      const server = await startReferenceServer();
      const mounted = await mount(server);
      server.freeze();
      const stuck = mounted.start('mkdir stuck');
      console.log(JSON.stringify([mounted.path, server.pid, mounted.pid, stuck.pid]));`;
      const owner = start([process.execPath, '--input-type=module', '-e', script], { cwd: projectRoot });
      await owner.waitForOutput('\n');
      const [path, ...pids] = JSON.parse(owner.stdout());
      expect([isMounted(path), ...pids.map(isRunning)]).toEqual([true, true, true, true]);
      owner.kill(signal);
      await waitFor(() => !existsSync(dirname(path)) && !pids.some(isRunning));
      expect(isMounted(path)).toBe(false);
    },
  );

  it("kills a command and its children at the command's deadline", async () => {
    const { signal, stdout } = await run('sleep 60 & echo $!; wait', { timeout: 1, check: false });
    expect(signal).toBe('SIGKILL');
    await waitFor(() => !isRunning(Number(stdout)));
  });
});

describe('the proxy', () => {
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer).swap32();
  const [GETFH, PUTROOTFH] = [10, 24];

  /** A client, the proxy, and a server that answers each call with its xid. */
  async function setUp() {
    const [served, answers] = [[], []];
    const send = (socket, record) => socket.write(Buffer.concat([recordMark(record), record]));
    const server = createServer((socket) => {
      const answer = (call) => {
        served.push(call.readUInt32BE(0));
        send(socket, words(served.at(-1), 1, 0));
      };
      socket.on('data', recordSplitter(answer)).on('error', () => {});
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const proxy = await startProxy({ host: '127.0.0.1', port: server.address().port, path: '/' });
    const client = connect(proxy.port, proxy.host).on('error', () => {});
    client.on(
      'data',
      recordSplitter((reply) => answers.push(reply)),
    );
    const call = (xid, ...codes) =>
      send(client, words(xid, 0, 2, 100003, 4, 1, 0, 0, 0, 0, 0, 2, codes.length, ...codes));
    return { proxy, client, call, served, answers };
  }

  it('counts operations, and lets calls pass one that it holds', async () => {
    const { proxy, call, served } = await setUp();
    const held = proxy.hold('GETFH');
    call(1, PUTROOTFH, GETFH);
    call(2, PUTROOTFH);
    await waitFor(() => served.length === 1);
    held.release();
    await waitFor(() => served.length === 2);
    expect([served, proxy.count(), proxy.count('PUTROOTFH'), proxy.count('GETFH')]).toEqual([
      [2, 1],
      2,
      2,
      1,
    ]);
  });

  it('delivers a held call after its sender has gone', async () => {
    const { proxy, client, call, served } = await setUp();
    const held = proxy.hold('GETFH');
    call(1, GETFH);
    await held.arrived;
    await once(client.end(), 'close');
    held.release();
    expect(await waitFor(() => served[0])).toBe(1);
  });

  it('flips a bit of one reply, and cuts the connection before another', async () => {
    const { proxy, client, call, served, answers } = await setUp();
    proxy.onReply = (reply, { xid }) => (xid === 1 ? flipBit(reply, 1) : 'cut');
    call(1, GETFH);
    await waitFor(() => answers[0]);
    call(2, GETFH);
    await waitFor(() => client.destroyed);
    expect([served, answers]).toEqual([[1, 2], [words(1, 1, 1)]]);
  });
});
