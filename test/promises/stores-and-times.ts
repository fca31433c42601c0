// What a change leaves of a file's times and mode, and who may make it.
import { stat } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { mount, users } from '../support/index.js';
import { dataProgram, onDisk, openIn } from './data-tools.ts';

const { alice } = users;
const node = (script: string) => [process.execPath, '--input-type=module', '-e', script];

export function describeStoresAndTimes(title: string, startServer) {
  describe(title, () => {
    let server;
    let mounted;
    let program;
    beforeAll(async () => {
      server = await startServer();
      mounted = await mount(server);
      program = dataProgram();
    });

    test('times that are set after a store through a mapping stay', async () => {
      await mounted.run('printf 0123456789 >timed');
      const file = await openIn(program, mounted, 'timed', 'r+');
      await file('storeMapped', 2, 'XX');
      await file('futimesSync', 1000, 1000);
      await file('closeSync');
      expect(String(await onDisk(server, 'timed'))).toBe('01XX456789');
      expect((await stat(join(server.directory, 'timed'))).mtimeMs).toBe(1_000_000);
    });

    test.each(['renameSync', 'linkSync'])('%s publishes a store through a mapping', async (call) => {
      await mounted.run(`printf 0123456789 >before-${call}`);
      const file = await openIn(program, mounted, `before-${call}`, 'r+');
      await file('storeMapped', 2, 'XX');
      await program.call(call, join(mounted.path, `before-${call}`), join(mounted.path, call));
      expect(String(await onDisk(server, call))).toBe('01XX456789');
    });

    test('the time that another thread of the writer sees before close is the time after it', async () => {
      const { stdout } = await mounted.run(
        node(`import { closeSync, fstat, openSync, statSync, writeSync } from 'node:fs';
          const file = openSync('threads', 'w');
          writeSync(file, Buffer.alloc(3e6));
          fstat(file, { bigint: true }, (_, before) => {
            closeSync(file);
            console.log(String(statSync('threads', { bigint: true }).mtimeNs - before.mtimeNs));
          });`),
      );
      expect(stdout).toBe('0\n');
    });

    test.each([
      ['a write', 'echo x >>$F'],
      ['a write that is still open', 'exec 3>>$F; echo x >&3'],
      ['a direct write', 'echo x | dd of=$F oflag=direct conv=notrunc status=none'],
    ])('stat shows no set-ID bit after %s', async (name, script) => {
      const env = { F: name.replaceAll(' ', '-') };
      await mounted.run(`echo hi >$F; chown ${alice.uid}:${alice.gid} $F; chmod 6755 $F; stat -c %a $F`, {
        env,
      });
      expect((await mounted.run(`${script}; stat -c %a $F`, { env, user: alice })).stdout).toBe('755\n');
    });

    test.each([
      ['truncate', 'truncate($ARGV[0], 1)'],
      ['O_RDONLY with O_TRUNC', 'sysopen(F, $ARGV[0], O_RDONLY | O_TRUNC)'],
    ])('the owner of a file of mode 444 gets EACCES from %s', async (name, call) => {
      await mounted.run(`echo kept >"$F"; chown ${alice.uid} "$F"; chmod 444 "$F"`, { env: { F: name } });
      const { stdout } = await mounted.run(['perl', '-MFcntl', '-e', `${call} or print $! + 0`, name], {
        user: alice,
      });
      expect([stdout, String(await onDisk(server, name))]).toEqual([
        String(constants.errno.EACCES),
        'kept\n',
      ]);
    });
  });
}
