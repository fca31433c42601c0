import { readdirSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

const eachProject = {
  setupFiles: 'test/support/vitest/each-file.js',
  // Tests wait for conditions, so a deadline only has to catch a hang.
  testTimeout: 120_000,
  hookTimeout: 300_000,
  // Each call that waits on a mount takes up one of Node's threads.
  env: { UV_THREADPOOL_SIZE: '32' },
  allowOnly: false,
};

const interop = new URL('test/interop/', import.meta.url);
const guestFiles = readdirSync(interop, { recursive: true })
  .filter((name) => name.endsWith('.test.ts'))
  .filter((name) =>
    /\bguest\(|startKnfsd|mountWithKernel|guest\.[jt]s'/.test(readFileSync(new URL(name, interop), 'utf8')),
  )
  .map((name) => `test/interop/${name}`);

export default defineConfig({
  test: {
    globalSetup: 'test/support/vitest/build.js',
    reporters: ['default', './test/support/vitest/no-skips.js'],
    maxWorkers: 2,
    projects: [
      { test: { ...eachProject, name: 'own', include: ['test/**/*.test.ts'], exclude: ['test/interop/**'] } },
      {
        test: {
          ...eachProject,
          name: 'interop',
          include: ['test/interop/**/*.test.ts'],
          exclude: guestFiles,
          testTimeout: 600_000,
        },
      },
      {
        // These share one guest, and take turns so that each may restart its knfsd or cut its network.
        test: {
          ...eachProject,
          name: 'guest',
          include: guestFiles,
          globalSetup: 'test/support/vitest/share-guest.js',
          maxWorkers: 1,
          sequence: { groupOrder: 1 },
          testTimeout: 600_000,
        },
      },
    ],
  },
});
