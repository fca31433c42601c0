import { afterAll, beforeEach } from 'vitest';
import { cleanUp } from '../cleanup.js';

beforeEach(({ task, skip }) => skip(task.tags?.includes('root') === true && process.getuid() !== 0));
afterAll(cleanUp);
