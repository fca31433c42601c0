import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { projectRoot, run, startGanesha, temporaryDirectory, users } from '../../support/index.js';
import { writeExampleProject } from './library-project.ts';
import { onScratchSystem } from './scratch-system.ts';

let server: Awaited<ReturnType<typeof startGanesha>>;
const copy = temporaryDirectory('checkout');
const packages = temporaryDirectory('packages');
/** npm's own variables would tie the installs to the checkout that runs this test. */
const env = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => /^npm_(package|lifecycle|config_(local_prefix|prefix|global_prefix))/.test(name))
    .map((name) => [name, undefined]),
);
const manifest = JSON.parse(readFileSync(`${projectRoot}/package.json`, 'utf8'));
const NO_COMPILER = { CC: 'false', CXX: 'false', MAKE: 'false' };

beforeAll(async () => {
  server = await startGanesha();
  // Packing builds, so it is done in a copy, away from the dist/ that other tests run.
  await run(
    `git ls-files -z --cached --others --exclude-standard | tar --null --ignore-failed-read -cT - | tar -xC ${copy}
     cd ${copy}; git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm copy
     cp -a ${projectRoot}/node_modules .
     npm pack --silent --pack-destination ${packages}`,
    { cwd: projectRoot, env },
  );
});

const withoutCompiler = (script: string) => onScratchSystem(server, script, { ...env, ...NO_COMPILER });

const npmInstall = 'npm install --prefer-offline --no-audit --no-fund --loglevel=error';

test.each(['', '--ignore-scripts', '--omit=optional'])(
  'the tarball installs globally with no compiler and mounts %s',
  async (flag) => {
    const { stdout } = await withoutCompiler(
      `${npmInstall} --global --prefix "$PWD/it's 100%" ${flag} ${packages}/*.tgz >&2
     PATH="$PWD/it's 100%/bin:$PATH"
     copy_a_file nfs41-mount
     nfs41ctl setup >wrote; copy_a_file env -i /bin/mount -t nfs41
     man -w nfs41-mount; systemd-analyze verify nfs41-flush.service nfs41-mount@srv-data.service nfs41-serve@srv.service 2>&1
     nfs41ctl setup --remove | sed s/^removed/wrote/ | cmp - wrote; test ! -e /sbin/mount.nfs41`,
    );
    expect(stdout).toMatch(/^\/usr\/local\/(share\/)?man\/man8\/nfs41-mount\.8\n$/);
  },
);

test.each([
  ['into a project, with --omit=optional', `--omit=optional ${packages}/*.tgz`],
  ['from a git URL', `git+file://${copy}`],
])('an install %s mounts', async (_, words) => {
  const { stdout } = await withoutCompiler(
    `echo {} >package.json; ${npmInstall} ${words} >&2
     copy_a_file node_modules/.bin/nfs41-mount; node_modules/.bin/nfs41-mount --version`,
  );
  expect(stdout.trim()).toBe(manifest.version);
});

test("the library's examples compile strictly against the tarball, and run without root or native code", async () => {
  const project = temporaryDirectory('project');
  const printed = writeExampleProject(project, `nfs://${server.host}:${server.port}${server.path}/examples`);
  await server.run('mkdir -m 777 examples');
  await run(
    `${npmInstall} --omit=optional ${packages}/*.tgz
     mkdir -p node_modules/@types; ln -s ${projectRoot}/node_modules/@types/node node_modules/@types
     ${projectRoot}/node_modules/.bin/tsc; chmod -R a+rX .`,
    { cwd: project, env },
  );
  const { stdout, stderr } = await run([process.execPath, '--no-addons', 'main.js'], {
    cwd: project,
    user: users.alice,
  });
  expect([stdout, stderr]).toEqual([printed, '']);
});

test('a global install from a git URL says what npm needs, and leaves no broken link', async () => {
  const { stdout } = await withoutCompiler(
    `! ${npmInstall} --global --prefix $PWD/global git+file://${copy} 2>&1; test ! -L global/lib/node_modules/nfs41-mount`,
  );
  expect(stdout).toContain('add --install-links');
});

test('the tarball installs with no network and an empty cache, and mounts', async () => {
  const { stdout } = await withoutCompiler(
    `unshare --net npm install --offline --no-audit --no-fund --cache $PWD/cache --global --prefix $PWD/global ${packages}/*.tgz >&2
     copy_a_file global/bin/mount.fuse.nfs41; ls global/lib/node_modules/nfs41-mount/node_modules`,
  );
  expect(stdout.split('\n')).toEqual(expect.arrayContaining(Object.keys(manifest.dependencies)));
});
