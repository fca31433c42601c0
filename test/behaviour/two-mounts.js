// Faults that users have met with other clients. A and B are two mounts of one export.
import { open, opendir, readFile, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { mount, onCleanUp, projectRoot } from '../support/index.js';
import { startPeer } from './peer.js';

export const output = async (side, script, options) => (await side.run(script, options)).stdout;

/** A process that holds `path` open, and makes the calls of system-calls.js on it. */
export async function holdOpen(path, flags = 'r+') {
  const peer = startPeer();
  const kill = onCleanUp(peer.kill);
  const descriptor = await peer.call('openSync', path, flags);
  return { kill, call: (name, ...values) => peer.call(name, descriptor, ...values) };
}

function withTwoMounts(startServer, options, preparation) {
  const sides = {};
  beforeAll(async () => {
    const server = await startServer();
    await server.run(preparation);
    const [a, b] = await Promise.all([mount(server, { options }), mount(server, { options })]);
    Object.assign(sides, { server, a, b });
  }, 900_000);
  return sides;
}

export function describeCloseToOpen(title, startServer, { options = '', entries = 5000 } = {}) {
  describe(title, () => {
    const sides = withTwoMounts(
      startServer,
      options,
      `seq 2000 >unseen; echo old >replaced; mkdir crowd; cd crowd; seq ${entries} | xargs touch`,
    );

    it('A reads the new content after B renames a file over one that A has read', async () => {
      const { a, b } = sides;
      let expected = 'old';
      for (const next of ['new', 'a longer one', 'x']) {
        expect(await output(a, 'cat replaced')).toBe(`${expected}\n`);
        await b.run(`echo ${next} >fresh; mv fresh replaced`);
        expected = next;
      }
      expect(await output(a, 'cat replaced')).toBe('x\n');
    });

    it('A sees that B has made a file anew, and then that B has removed it', async () => {
      const { a, b } = sides;
      await a.run('echo first >remade; cat remade');
      await b.run('rm remade; echo second >remade');
      expect(await output(a, 'cat remade')).toBe('second\n');
      await b.run('rm remade');
      await expect(readFile(join(a.path, 'remade'))).rejects.toMatchObject({ code: 'ENOENT' });
    });

    it('A reads all of a file the first time after B has appended to it', async () => {
      const { a, b } = sides;
      await a.run('echo 0 >grown');
      for (const last of [1, 2, 3000]) {
        await a.run('cat grown');
        await b.run(`seq $(wc -l <grown) ${last} >>grown`);
        expect(await output(a, 'cat grown')).toBe(await output(b, `seq 0 ${last}`));
      }
    });

    it('A sees a change by B that keeps both the size and the modification time', async () => {
      const { a, b } = sides;
      await a.run('echo before >disguised; touch -d @1000 disguised; cat disguised');
      await b.run('echo after. 1<>disguised; touch -d @1000 disguised');
      expect(await output(a, 'cat disguised')).toBe('after.\n');
    });

    it('an append through a write-only descriptor, on a mount that has not seen the file, keeps the old bytes', async () => {
      const { server, a } = sides;
      await a.run('echo 2001 >>unseen');
      await server.run('cmp unseen <(seq 2001)');
      await a.run('cmp unseen <(seq 2001)');
    });

    it('every line is there, in order, when A and B append in turn with >>', async () => {
      const { server, a, b } = sides;
      const env = { A: a.path, B: b.path };
      await a.run('for n in $(seq 1 2 40); do echo $n >>$A/turns; echo $((n + 1)) >>$B/turns; done', { env });
      for (const side of [server, a, b]) await side.run('cmp turns <(seq 40)');
    });

    it('A and B each keep their own bytes of one page', async () => {
      const { server, a, b } = sides;
      await a.run('printf ........ >page');
      const files = await Promise.all([a, b].map(({ path }) => open(join(path, 'page'), 'r+')));
      for (const file of files) await file.readFile();
      await files[0].write('aa', 1);
      await files[1].write('bb', 5);
      for (const file of files) await file.close();
      for (const side of [server, a, b]) expect(await output(side, 'cat page')).toBe('.aa..bb.');
    });

    it('a file that is deleted while open leaves nothing on the server, and its directory can go at once', async () => {
      const { server, a } = sides;
      await a.run('mkdir gone; exec 3>gone/f; rm gone/f; echo late >&3; exec 3>&-; rmdir gone');
      expect(await output(server, 'find . -name gone -o -name ".nfs*"')).toBe('');
    });

    it(`each of ${entries} entries is seen once while they are deleted, and the directory ends empty`, async () => {
      const { server, a } = sides;
      const seen = [];
      for await (const { name } of await opendir(join(a.path, 'crowd'))) {
        seen.push(Number(name));
        await unlink(join(a.path, 'crowd', name));
      }
      expect(seen.sort((x, y) => x - y)).toEqual(Array.from({ length: entries }, (_, index) => index + 1));
      expect(await output(server, 'ls -A crowd')).toBe('');
    });
  });
}

export function describeLocksBetweenMounts(title, startServer, { times = 500 } = {}) {
  describe(title, () => {
    const sides = withTwoMounts(startServer, '', 'touch log held; printf 0 | tee fcntl flock');
    const count = (side, ...words) =>
      side.run([process.execPath, join(projectRoot, 'test/behaviour/count-under-lock.js'), ...words]);

    it.each([
      ['fcntl', times],
      ['flock', 50],
    ])('no update is lost when A and B each add 1 under %s, %i times', async (kind, rounds) => {
      const { server, a, b } = sides;
      await Promise.all([a, b].map((side) => count(side, kind, rounds, kind)));
      expect(await output(server, `cat ${kind}`)).toBe(String(2 * rounds));
    });

    it('every line is there, in order, when A and B append in turn through open descriptors under a lock', async () => {
      const { server, a, b } = sides;
      const writers = await Promise.all([a, b].map(({ path }) => holdOpen(join(path, 'log'), 'a+')));
      let expected = '';
      for (let turn = 0; turn < 20; turn++) {
        const { call } = writers[turn % 2];
        await call('lock', 'write', 0, 0, { wait: true });
        await call('writeSync', `line ${turn}\n`);
        await call('lock', 'unlock');
        expected += `line ${turn}\n`;
      }
      expect(await output(server, 'cat log')).toBe(expected);
    });

    it("B is refused A's lock and can see it, and gets it when its holder is killed", async () => {
      const { a, b } = sides;
      const holder = await holdOpen(join(a.path, 'held'));
      await holder.call('lock', 'write', 10, 20);
      const rival = await holdOpen(join(b.path, 'held'));
      await expect(rival.call('lock', 'read', 0, 11)).rejects.toMatchObject({ code: 'EAGAIN' });
      expect(await rival.call('testLock', 'read')).toEqual(['write', 10, 20]);
      const granted = rival.call('lock', 'write', 0, 0, { wait: true });
      await holder.kill();
      await granted;
      const { status } = await a.run('flock -n held true', { check: false });
      expect(status).toBe(1);
    });
  });
}
