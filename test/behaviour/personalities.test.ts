import { describe } from 'vitest';
import { PERSONALITIES } from '../../src/server/quirks/catalogue.ts';
import { mount, startReferenceServer } from '../support/index.js';
import { describeBehaviour, lacksOf } from './suite.js';
import { describeCloseToOpen, describeLocksBetweenMounts } from './two-mounts.js';

describe.each(Object.keys(PERSONALITIES))('--like %s', (like) => {
  const startServer = () => startReferenceServer({ args: ['--like', like] });
  const lacks = lacksOf(like, process.getuid() === 0 ? 'root' : 'user');
  describeBehaviour('the table', async () => mount(await startServer()), { lacks });
  describeCloseToOpen('two mounts', startServer, { entries: 300 });
  describeLocksBetweenMounts('locks', startServer, { times: 30 });
});
