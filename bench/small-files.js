// Files of 4 KiB, 50 to a directory: unpacked, listed, read twice and removed by everyday programs.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { quote, run } from '../test/support/index.js';

/** Writes an archive in `directory`, and returns the shell script of each step. */
export async function smallFileSteps(directory, count) {
  const padded = (number, width) => String(number).padStart(width, '0');
  const names = Array.from(
    { length: count },
    (_, n) => `tree/d${padded(Math.floor(n / 50), 2)}/f${padded(n, 4)}`,
  );
  names.forEach((name, n) => {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), `${padded(n, 7)}\n`.repeat(512));
  });
  await run('tar cf tree.tar --mtime=@1700000000 -T -; rm -r tree', {
    cwd: directory,
    input: names.join('\n'),
  });
  const read = `[ "$(cat tree/*/* | wc -c)" = ${count * 4096} ]`;
  return {
    unpack: `tar xf ${quote(join(directory, 'tree.tar'))} --no-same-owner --no-same-permissions`,
    list: `[ "$(ls -lR tree | grep -c ' 4096 .* f[0-9]*$')" = ${count} ]`,
    read,
    reread: read,
    remove: 'rm -r tree',
  };
}
