import { startReferenceServer } from '../support/index.js';
import { describeSleep } from './sleep.ts';

describeSleep('after a sleep, on nfs41-serve', startReferenceServer, { delegates: true });
