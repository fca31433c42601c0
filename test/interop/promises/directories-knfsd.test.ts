import { describeBirthTime, describeNames, describeRemoved } from '../../promises/directories.ts';
import { startKnfsd } from '../../support/index.js';

describeNames(startKnfsd);
describeRemoved(startKnfsd);
describeBirthTime(startKnfsd, true);
