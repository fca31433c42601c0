import { chownSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { WRITE } from '../../src/protocol/operations/data.ts';
import { tcpDialer } from '../../src/rpc/stream/tcp.ts';
import { bin, run, start, temporaryDirectory, users } from '../support/index.js';
import { alice, bob, outcome, Peer } from './fixture.ts';

function directories() {
  const [directory, state] = [temporaryDirectory('export'), temporaryDirectory('state')];
  return {
    directory,
    state,
    command: (...words: string[]) => [bin('nfs41-serve'), '--state', state, ...words],
  };
}

async function serve(command: string[], options = {}) {
  const server = start(command, options);
  const port = Number((await server.waitForOutput(/serving .* on 127\.0\.0\.1:(\d+)\n/))[1]);
  const peer = new Peer(tcpDialer({ host: '127.0.0.1', port }));
  return { server, port, peer };
}

describe('nfs41-serve', () => {
  it('listens on loopback and squashes root by default, says when a port is taken, and ends on SIGTERM', async () => {
    const { directory, command } = directories();
    const { server, port, peer } = await serve(command(directory, '--port', '0'));
    await peer.connect();
    expect(await outcome(peer.open('new', { how: { kind: 'guarded', attributes: {} } }))).toBe('ACCESS');
    const second = await run(directories().command(directory, '--port', `${port}`), { check: false });
    expect(second).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(new RegExp(`^nfs41-serve: .*${port}.*; .*\n$`)),
    });
    server.kill('SIGTERM');
    await server.succeeded();
  });

  it('starts data servers, and takes commands for them on a socket', async () => {
    const { directory, state, command } = directories();
    const control = join(state, 'control');
    const flags = ['--port', '0', '--data-server', '0,0', '--data-server', '0=[::1]:9', '--control', control];
    const { server } = await serve(command(directory, ...flags));
    const [, port] = await server.waitForOutput(/0 on 127.0.0.1:\d+, 127.0.0.1:(\d+)\n.* 1 on \[::1\]:9\n/);
    const peer = new Peer(tcpDialer({ host: '127.0.0.1', port: Number(port) }));
    const tell = async (line: string) => JSON.parse(await text(connect(control).end(`${line}\n`)));
    await tell('stop 0');
    await expect(peer.connect()).rejects.toThrow();
    await tell('start 0');
    await peer.connect();
    expect((await tell('counts')).result.dataServers).toMatchObject([{ operations: 4 }, { operations: 0 }]);
    expect(await tell('stop 2')).toEqual({ error: expect.stringContaining('data server 2 is not valid') });
    server.kill('SIGTERM');
    await server.succeeded();
  });

  it('runs without root, and keeps an open read-only file writable through a restart', {
    tags: ['root'],
  }, async () => {
    const { directory, state, command } = directories();
    for (const path of [directory, state]) chownSync(path, alice.uid, alice.gid);
    const launch = () => serve(command(directory, '--port', '0'), { user: users.alice });
    const first = await launch();
    await first.peer.connect();
    const file = await first.peer.open('file', {
      user: alice,
      how: { kind: 'guarded', attributes: { mode: 0o400 } },
    });
    expect(await outcome(first.peer.open('file', { user: bob, access: 1 }))).toBe('ACCESS');
    first.server.kill();
    await first.server.exited;

    const { server, peer } = await launch();
    await Object.assign(peer, { name: first.peer.name, user: alice }).connect({ reclaiming: true });
    const { stateid } = await peer.call(file.on, peer.openRequest({ kind: 'previous', delegationType: 0 }));
    await peer.call(file.on, WRITE({ stateid, offset: 0n, stable: 2, data: [Buffer.from('written')] }));
    expect(readFileSync(join(directory, 'file'), 'utf8')).toBe('written');
    expect(statSync(join(directory, 'file'))).toMatchObject({ uid: alice.uid, mode: 0o100400 });
    server.kill();
  });

  it.each([
    ['does not exist', ['missing']],
    ['is not a directory', ['file']],
    ['--lease 0 is not valid', ['.', '--lease', '0']],
    ['--listen has no address', ['.', '--listen', '']],
    ['TLS needs a certificate', ['.', '--tls-optional']],
  ])('says in one line that %s', async (cause, words) => {
    const { directory, command } = directories();
    writeFileSync(join(directory, 'file'), '');
    const { status, stderr } = await run(command('--port', '0', ...words), { cwd: directory, check: false });
    expect(status).toBe(1);
    expect(stderr).toMatch(new RegExp(`^nfs41-serve: .*${cause}.*; .+\n$`));
  });
});
