import { startReferenceServer } from '../support/index.js';
import { describeCloseToOpen, describeLocksBetweenMounts } from './two-mounts.js';

describeCloseToOpen('two mounts of the reference server', startReferenceServer, { entries: 1000 });
describeLocksBetweenMounts('locks on the reference server', startReferenceServer, { times: 100 });
