import { startReferenceServer } from '../support/index.js';
import { describeKernelSize } from './kernel-size.ts';
import { describeRefusedData } from './refused-data.ts';

describeRefusedData('refused data', startReferenceServer);
describeKernelSize("the kernel's size", startReferenceServer);
describeKernelSize("the kernel's size, without delegations", startReferenceServer, 'nodeleg');
