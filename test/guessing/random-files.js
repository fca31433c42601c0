// Files of random bytes on knfsd, for the checks that read them ahead.
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { guest, quote, run, temporaryDirectory } from '../support/index.js';

export const md5Line = (name, data) => `${createHash('md5').update(data).digest('hex')}  ${name}\n`;

/** Makes `directory`/f00000 and so on. Yields each one's name, data, and line of md5sum's output. */
export async function randomFiles(server, directory, sizes) {
  const cwd = temporaryDirectory('sizes');
  mkdirSync(join(cwd, directory));
  const files = sizes.map((size, n) => {
    const [name, data] = [`${directory}/f${String(n).padStart(5, '0')}`, randomBytes(size)];
    writeFileSync(join(cwd, name), data);
    return { name, data, line: md5Line(name, data) };
  });
  const archive = join((await guest()).shared, `${directory}.tar`);
  await run(['tar', 'cf', archive, directory], { cwd });
  await server.run(`tar xf ${quote(archive)} && rm ${quote(archive)}`, { timeout: 0 });
  return files;
}
