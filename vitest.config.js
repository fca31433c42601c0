import { defineConfig } from 'vitest/config';
import { testFiles, whyNoMounts } from './test/support/vitest/needs.js';

const files = testFiles();
const build = 'test/support/vitest/build.js';

const project = (name, include, settings) => ({
  test: {
    name,
    include,
    globalSetup: build,
    setupFiles: 'test/support/vitest/each-file.js',
    tags: [{ name: 'root', description: 'Needs root, in a file whose other tests do not' }],
    // Tests wait for conditions, so a deadline only has to catch a hang.
    testTimeout: 120_000,
    hookTimeout: 300_000,
    // Each call that waits on a mount takes up one of Node's threads.
    env: { UV_THREADPOOL_SIZE: '32' },
    allowOnly: false,
    ...settings,
  },
});

export default defineConfig({
  test: {
    reporters: ['default', './test/support/vitest/left-out.js'],
    maxWorkers: 2,
    projects: [
      // A part of `own`. Its files share processes, since starting one for each would double the time.
      project('unit', files.unit, { globalSetup: [], isolate: false }),
      project('own', [...files.unit, ...files.heavy, ...files.build, ...(whyNoMounts() ? [] : files.mount)]),
      project('interop', files.interop, { testTimeout: 600_000 }),
      // These share one guest, and run one at a time so that each may restart its knfsd or cut its network.
      project('guest', files.guest, {
        globalSetup: [build, 'test/support/vitest/share-guest.js'],
        maxWorkers: 1,
        sequence: { groupOrder: 1 },
        testTimeout: 600_000,
      }),
    ],
  },
});
