import { startReferenceServer } from '../support/index.js';
import { describeIdentity } from './identity.ts';

describeIdentity(startReferenceServer);
