import { startReferenceServer } from '../../../support/index.js';
import { watchingCases } from './cases.ts';

watchingCases(startReferenceServer);
