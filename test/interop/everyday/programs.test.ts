import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { drivers, mount, projectRoot, startGanesha } from '../../support/index.js';

const cases = drivers.flatMap((driver) =>
  ['4.1', '4.2'].map((version) => `driver=${driver},vers=${version}`),
);

describe.each(cases)('with %s on Ganesha', (options) => {
  let server;
  let mounted;
  let inMount;
  beforeAll(async () => {
    server = await startGanesha();
    mounted = await mount(server, { options });
    const env = { TREE: join(projectRoot, 'node_modules'), SERVER: server.directory };
    inMount = async (script) => (await mounted.run(script, { env })).stdout;
  });
  const listing = (directory) => `(cd ${directory} && find . -printf '%p %y %m %U %G %Ts %l\\n' | sort)`;

  it("cp -a copies node_modules in, and diff -r finds it whole in the server's own directory", async () => {
    await inMount('mkdir tree; cp -a "$TREE"/* tree/');
    await inMount(
      `diff -r --no-dereference -x '.*' "$TREE" "$SERVER/tree"; diff -r --no-dereference tree "$SERVER/tree"`,
    );
    expect(await inMount(listing('tree/vitest'))).toBe(await inMount(listing('"$TREE/vitest"')));
  });

  it('tar packs a tree from the mount and unpacks it there, with no complaint', async () => {
    const script =
      'mkdir unpacked; tar -C tree -cf packed.tar vitest vite @types; tar -C unpacked -xf packed.tar';
    expect(await inMount(`exec 2>&1; ${script}; tar -C "$SERVER/unpacked" -df packed.tar`)).toBe('');
    expect(await inMount(listing('"$SERVER/unpacked/vite"'))).toBe(await inMount(listing('"$TREE/vite"')));
  });

  it('rsync -a copies a tree, and then finds nothing to do', async () => {
    await inMount('rsync -a "$TREE/vitest" "$TREE/@types" synced');
    expect(await inMount('rsync -aci "$TREE/vitest" "$TREE/@types" synced')).toBe('');
    expect(await inMount('rsync -aci "$TREE/vitest" "$TREE/@types" "$SERVER/synced"')).toBe('');
  });

  it('a C program compiles and runs, and again after an edit', async () => {
    for (const word of ['first', 'second']) {
      const source = `printf '#include <stdio.h>\\nint main(void) { puts("${word}"); }' >hello.c`;
      expect(await inMount(`${source}; TMPDIR=$PWD gcc -o hello hello.c; ./hello`)).toBe(`${word}\n`);
    }
  });

  it('rm -r leaves the export empty, and the mount ends cleanly', async () => {
    expect(await inMount('rm -r ./*; ls -A; ls -A "$SERVER"')).toBe('');
    await mounted.unmount();
  });
});
