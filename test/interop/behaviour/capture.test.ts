import { join } from 'node:path';
import { expect, it } from 'vitest';
import { lacksOf } from '../../behaviour/capabilities.js';
import {
  mount,
  projectRoot,
  run,
  start,
  startGanesha,
  startReferenceServer,
  temporaryDirectory,
} from '../../support/index.js';

// tshark cannot know the drafts' operations, so the reference server's run leaves them out.
it.each([
  ['ganesha', startGanesha, ''],
  ['reference', startReferenceServer, 'noextensions'],
])(
  'tshark finds no malformed packet in the behaviour table against the %s server',
  async (name, startServer, options) => {
    const server = await startServer();
    const file = join(temporaryDirectory(), 'capture');
    const capture = start(`exec tcpdump -i lo -Z root -B 262144 -U -w ${file} tcp port ${server.port}`);
    await capture.waitForOutput('listening on');
    const mounted = await mount(server, { options });
    const table = join(projectRoot, 'test/behaviour/run.js');
    await run([process.execPath, table, mounted.path, '--lacks', lacksOf(name).join(',')]);
    await mounted.unmount();
    // tcpdump takes packets from the kernel in blocks, so the last ones reach the file late.
    const closed = `tcpdump -r ${file} 'tcp[tcpflags] & (tcp-fin|tcp-rst) != 0' || true`;
    await capture.waitUntil(async () => (await run(closed)).stdout, 'the end of the connection');
    capture.kill('SIGINT');
    expect((await capture.exited).stderr).toMatch(/^0 packets dropped by kernel/m);

    const fields = ['frame.number', 'nfs.opcode', '_ws.malformed'].flatMap((field) => ['-e', field]);
    const reassembly = ['-o', 'tcp.reassemble_out_of_order:TRUE', '-d', `tcp.port==${server.port},rpc`];
    const { stdout } = await run([
      'tshark',
      '-n',
      '-r',
      file,
      ...reassembly,
      '-Y',
      'rpc || _ws.malformed',
      '-T',
      'fields',
      ...fields,
    ]);
    const packets = stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => line.split('\t'));
    expect(packets.filter(([, , malformed]) => malformed).slice(0, 10)).toEqual([]);
    expect(packets.length).toBeGreaterThan(5000);
    // LOCK, OPEN, READ, READDIR, RENAME, WRITE, EXCHANGE_ID, DESTROY_CLIENTID and DEALLOCATE.
    const decoded = new Set(packets.flatMap(([, codes]) => codes.split(',').map(Number)));
    expect([...decoded]).toEqual(expect.arrayContaining([12, 18, 25, 26, 29, 38, 42, 57, 62]));
  },
);
