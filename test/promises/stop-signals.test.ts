import { startReferenceServer } from '../support/index.js';
import { describeStopSignals } from './stop-signals.ts';

describeStopSignals('signals, on nfs41-serve', startReferenceServer);
