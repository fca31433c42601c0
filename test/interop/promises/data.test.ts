import { describeKernelSize } from '../../promises/kernel-size.ts';
import { describeRefusedData } from '../../promises/refused-data.ts';
import { describeStoresAndTimes } from '../../promises/stores-and-times.ts';
import { startGanesha } from '../../support/index.js';

describeStoresAndTimes('stores, times and modes on Ganesha', startGanesha);
describeRefusedData('data that Ganesha refuses', startGanesha);
describeKernelSize("the kernel's size on Ganesha", startGanesha);
