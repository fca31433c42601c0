import { startReferenceServer } from '../../support/index.js';
import { describeRules } from './rules.ts';

describeRules(startReferenceServer);
