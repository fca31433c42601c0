// A step of the build: puts the daemon's modules into a few files, in place of tsc's
// dist/cli/mount/daemon.js. Node takes over a millisecond for each module, and the daemon has over
// 150. A plain `tsc` puts the separate modules back, so the bundle is never stale.
import { rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

const folder = fileURLToPath(new URL('../dist/cli/mount', import.meta.url));
const chunks = 'bundled';

/** A module that looks for a file beside itself must still look in its own folder. */
const keepOwnUrl = {
  name: 'keep-own-url',
  transform: (code, path) =>
    code.replaceAll(
      'import.meta.url',
      `new URL(${JSON.stringify(relative(join(folder, chunks), path))}, import.meta.url).href`,
    ),
};

rmSync(join(folder, chunks), { recursive: true, force: true });
const { output } = await build({
  input: join(folder, 'daemon.js'),
  platform: 'node',
  external: /^[^./]/,
  plugins: [keepOwnUrl],
  output: { dir: join(folder, chunks), keepNames: true },
});
writeFileSync(join(folder, 'daemon.js'), `export * from './${chunks}/${output[0].fileName}';\n`);
