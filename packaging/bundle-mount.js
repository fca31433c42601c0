// A step of the build: puts the modules of the mount command and its daemon, and those of the nfs41 command, into
// a few files, in place of tsc's entries. Node takes over a millisecond for each module, and there are over 150.
import { rmSync, writeFileSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

/** Each entry has files of its own: sharing them would cut the code into many small ones. */
async function bundle(command, entry) {
  const chunks = `bundled-${basename(entry, '.js')}`;
  const directory = fileURLToPath(new URL(`../dist/cli/${command}`, import.meta.url));
  // A module that looks for a file beside itself must still look in its own directory.
  const keepOwnUrl = {
    name: 'keep-own-url',
    transform: (code, path) =>
      code.replaceAll(
        'import.meta.url',
        `new URL(${JSON.stringify(relative(join(directory, chunks), path))}, import.meta.url).href`,
      ),
  };
  rmSync(join(directory, chunks), { recursive: true, force: true });
  await build({
    input: join(directory, entry),
    platform: 'node',
    external: /^[^./]/,
    plugins: [keepOwnUrl],
    output: { dir: join(directory, chunks), keepNames: true, comments: false },
  });
  writeFileSync(join(directory, entry), `import './${chunks}/${entry}';\n`);
}

for (const entry of ['main.js', 'keeper-main.js', 'daemon-main.js']) await bundle('mount', entry);
await bundle('files', 'main.js');
