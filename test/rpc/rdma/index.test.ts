import { describe, expect, test } from 'vitest';
import { authSys } from '../../../src/rpc/auth/auth-sys.ts';
import { acceptor, connector } from '../../../src/rpc/endpoint.ts';
import { listenRdma, type RdmaDialOptions, rdmaDialer } from '../../../src/rpc/rdma/index.ts';
import { echo, echoService } from '../echo-service.ts';
import { FakeVerbs } from './fake-verbs.ts';
import { connectedPair, MIB, pattern, settle, target } from './pair.ts';

const connect = (options: Partial<RdmaDialOptions>) =>
  connector(rdmaDialer({ ...target, ...options }), authSys('test'))(echoService);

describe('connecting', () => {
  test('a refusal names the remedy, is worth retrying, and leaves nothing registered', async () => {
    const verbs = new FakeVerbs();
    await expect(connect({ verbs })).rejects.toMatchObject({
      message: expect.stringMatching(/^127.0.0.1:20049 refused the RDMA connection; check that .*proto=tcp$/),
      transient: true,
    });
    expect(verbs.locked).toBe(0);
  });

  test('a server that stays silent is given up on at the deadline', async () => {
    const verbs = new FakeVerbs(new Map([[target.port, () => {}]]));
    await expect(connect({ verbs, connectTimeout: 1 })).rejects.toThrow('over RDMA did not answer');
    expect(verbs.locked).toBe(0);
  });

  test('a low locked-memory limit is final, for a client and for a server', async () => {
    const verbs = new FakeVerbs(new Map(), 65536);
    const refusal = {
      message: expect.stringMatching(/limit is 64 KiB .* 5120 KiB; raise it/),
      transient: false,
    };
    await expect(connect({ verbs })).rejects.toMatchObject(refusal);
    await expect(listenRdma({ ...target, verbs }, acceptor(echoService))).rejects.toMatchObject(refusal);
  });

  test('a name is resolved afresh for each connection', async () => {
    const { verbs } = await connectedPair();
    const answers = [['127.0.0.2'], ['::1', '127.0.0.3'], []];
    const options = { verbs, host: 'server', family: 4 as const, resolve: async () => answers.shift() ?? [] };
    expect((await connect(options)).connection.peer.address).toBe('127.0.0.2');
    expect((await connect(options)).connection.peer.address).toBe('127.0.0.3');
    await expect(connect(options)).rejects.toThrow('no IPv4 address');
  });
});

describe('listening', () => {
  test('a port in use is named', async () => {
    const { serverVerbs: verbs } = await connectedPair();
    await expect(listenRdma({ ...target, verbs }, acceptor(echoService))).rejects.toThrow(':20049 is in use');
  });

  test('closing ends the connections and frees their memory', async () => {
    const { client, listening, verbs, serverVerbs } = await connectedPair();
    await listening.close();
    expect((await client.closed).message).toBe('the peer disconnected');
    expect([verbs.locked, serverVerbs.locked]).toEqual([0, 0]);
  });

  test('a peer for which there is no memory is turned away, and the log says why', async () => {
    const verbs = new FakeVerbs(new Map(), 5 * MIB);
    const lines: string[] = [];
    await listenRdma({ ...target, verbs, onRefusal: (line) => lines.push(line) }, acceptor(echoService));
    const client = { verbs: new FakeVerbs(verbs.listeners) };
    const [first] = await Promise.all(Array.from({ length: 6 }, () => connect(client)));
    await expect(connect(client)).rejects.toThrow('refused');
    expect(lines).toEqual([expect.stringContaining('locked-memory limit')]);
    expect((await echo(first, pattern(9))).data).toEqual(pattern(9));
  });

  test('an acceptor may close the connection that it is given', async () => {
    const verbs = new FakeVerbs();
    const causes: string[] = [];
    const refusing = acceptor(echoService, (channel) => {
      channel.close(new Error('too many'));
      void channel.closed.then(({ message }) => causes.push(message));
    });
    await listenRdma({ ...target, verbs }, refusing);
    await (await connect({ verbs })).closed;
    await settle();
    expect([causes, verbs.locked]).toEqual([['too many'], 0]);
  });
});
