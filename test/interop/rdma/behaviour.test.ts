import { describeBehaviour } from '../../behaviour/suite.js';
import { startKnfsd } from '../../support/index.js';
import { mountOverRdma } from './in-guest.ts';

describeBehaviour('knfsd over RDMA', async () => mountOverRdma(await startKnfsd()));
