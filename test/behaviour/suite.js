import { join } from 'node:path';
import { afterAll, beforeAll, describe, it } from 'vitest';
import { projectRoot } from '../support/project.js';
import { table } from './table.js';

export { lacksOf } from './capabilities.js';

/**
 * One test for each case of the table. `setUp` resolves to a mount, here or in the guest: anything
 * with `path` and `start`, and perhaps `log` and `unmount`. The table runs in a process of its own,
 * as `user` and with `env` if those are given.
 */
export function describeBehaviour(title, setUp, { lacks = [], user, env } = {}) {
  describe(title, () => {
    let target;
    let runner;
    beforeAll(async () => {
      target = await setUp();
      const script = join(projectRoot, 'test/behaviour/run.js');
      const command = [process.execPath, script, target.path, '--json', '--lacks', lacks.join(',')];
      runner = target.start(command, { cwd: '/', user, env, timeout: 900_000 });
    }, 900_000);

    for (const name of Object.keys(table)) {
      it(name, { timeout: 300_000 }, async () => {
        const findResult = () => {
          const lines = runner.stdout().split('\n').slice(0, -1);
          return lines.find((line) => line.startsWith(`{"name":${JSON.stringify(name)}`));
        };
        const line = await runner.waitUntil(findResult, 'this case', 240_000).catch((error) => {
          // Else each later case would wait as long for a table that is stuck.
          runner.kill();
          target.kill?.();
          throw error;
        });
        const { failure } = JSON.parse(line);
        if (failure) throw new Error(`${failure}\n${target.log?.().slice(-2000) ?? ''}`);
      });
    }

    afterAll(async () => {
      await runner?.exited;
      await target?.unmount?.();
    });
  });
}
