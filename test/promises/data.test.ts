import { startReferenceServer } from '../support/index.js';
import { describeKernelSize } from './kernel-size.ts';
import { describeRefusedData } from './refused-data.ts';
import { describeStoresAndTimes } from './stores-and-times.ts';

describeStoresAndTimes('stores, times and modes', startReferenceServer);
describeRefusedData('refused data', startReferenceServer);
describeKernelSize("the kernel's size", startReferenceServer);
describeKernelSize("the kernel's size, without delegations", startReferenceServer, 'nodeleg');
