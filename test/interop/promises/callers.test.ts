import { describeCallers } from '../../promises/callers.ts';
import { startGanesha } from '../../support/index.js';

describeCallers(startGanesha);
