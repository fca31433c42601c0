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

export default defineConfig({
  test: {
    globalSetup: 'test/support/vitest/whole-run.js',
    reporters: ['default', './test/support/vitest/no-skips.js'],
    maxWorkers: 2,
    projects: [
      { test: { ...eachProject, name: 'own', include: ['test/**/*.test.ts'], exclude: ['test/interop/**'] } },
      {
        test: {
          ...eachProject,
          name: 'interop',
          include: ['test/interop/**/*.test.ts'],
          testTimeout: 600_000,
        },
      },
    ],
  },
});
