import { startReferenceServer } from '../support/index.js';
import { describeCallers } from './callers.ts';

describeCallers(startReferenceServer);
