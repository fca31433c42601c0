import { describeIdentity } from '../../promises/identity.ts';
import { startGanesha } from '../../support/index.js';

describeIdentity(startGanesha);
