// `node test/guessing/full-size.js [ganesha|knfsd]`, as root after a build: the checks of fetching ahead that take
// too long for every run.
import { deepStrictEqual, ok } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { bin, cleanUp, mount, startGanesha, startKnfsd, startProxy } from '../support/index.js';
import { randomFiles } from './random-files.js';

const SLOW = { timeout: 0 };
const TRUSTING = 'nocto,actimeo=3600';

/** `work` gets a function that runs a script, and says what that cost. */
async function onFreshMount(server, options, work) {
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options, deadline: 3_600_000 });
  await work(async (title, script) => {
    proxy.reset();
    const { stdout } = await mounted.run(script, SLOW);
    await sleep(500);
    const operations = proxy.calls.flatMap((call) => call.operations);
    const [reads, listings] = ['READ', 'READDIR'].map(
      (name) => operations.filter((each) => each === name).length,
    );
    console.log(`${options}, ${title}: ${proxy.count()} calls, ${reads} READs, ${listings} READDIRs`);
    return { stdout, calls: proxy.count(), reads, listings };
  });
  await mounted.unmount();
}

async function ganesha() {
  const server = await startGanesha();
  await server.run(
    `for d in {00..99}; do mkdir -p tree/$d; head -c 409600 /dev/urandom | split -d -b 4096 -a 2 - tree/$d/; done
     mkdir large; head -c 2000000 /dev/urandom | split -d -b 100 -a 5 - large/`,
    SLOW,
  );
  const shuffled = 'printf "%s\\n" tree/{00..99}/{00..99} | shuf | xargs md5sum | sort | md5sum';
  const { stdout: sum } = await server.run(shuffled, SLOW);
  const firstPasses = { 'a first pass': shuffled, warm: [bin('nfs41ctl'), 'warm', 'tree'] };
  for (const [title, first] of Object.entries(firstPasses)) {
    await onFreshMount(server, TRUSTING, async (step) => {
      await step(title, first);
      const { stdout, calls } = await step('then 10,000 files in random order', shuffled);
      deepStrictEqual([stdout, calls], [sum, 0]);
    });
  }
  for (const options of ['cto', 'nocto']) {
    await onFreshMount(server, options, async (step) => {
      const cold = await step('8 files of 20,000', 'cat large/0010{0..7} >/dev/null');
      deepStrictEqual([cold.reads, cold.listings], [8, 0]);
      await step('listing them', 'ls large >/dev/null');
      const listed = await step('8 more, in order', 'cat large/0020{0..7} >/dev/null');
      ok(listed.reads <= 3 * 8 && listed.listings === 0);
    });
  }
}

/** Every size at which a file can lie differently in the pages of a reply. */
async function knfsd() {
  const server = await startKnfsd();
  const sizes = Array.from({ length: 4300 }, (_, n) => 4050 + n);
  for (let size = 8350; size < 140_000; size += 509) sizes.push(size);
  const files = await randomFiles(server, 'every-size', sizes);
  for (const options of ['cto,max_delegations=8192', 'nocto']) {
    await onFreshMount(server, `${options},actimeo=3600`, async (step) => {
      const { stdout, calls } = await step(`${files.length} sizes`, 'md5sum every-size/*');
      deepStrictEqual(
        stdout.split(/(?<=\n)/),
        files.map(({ line }) => line),
      );
      ok(calls < files.length / 2);
    });
  }
}

const checks = { ganesha, knfsd };
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(checks);
try {
  for (const name of names) {
    if (!Object.hasOwn(checks, name)) throw new Error(`there is no check "${name}"; choose ganesha or knfsd`);
    await checks[name]();
  }
  console.log('All hold.');
} finally {
  await cleanUp();
}
