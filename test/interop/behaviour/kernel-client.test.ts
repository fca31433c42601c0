import { describeBehaviour } from '../../behaviour/suite.js';
import { mountWithKernel, startKnfsd } from '../../support/index.js';

// None of our code takes part here: it shows that the table asks for what NFS users already get.
describeBehaviour('the kernel client on knfsd', async () => mountWithKernel(await startKnfsd()));
