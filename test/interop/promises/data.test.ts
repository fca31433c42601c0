import { describeKernelSize } from '../../promises/kernel-size.ts';
import { describeRefusedData } from '../../promises/refused-data.ts';
import { startGanesha } from '../../support/index.js';

describeRefusedData('data that Ganesha refuses', startGanesha);
describeKernelSize("the kernel's size on Ganesha", startGanesha);
