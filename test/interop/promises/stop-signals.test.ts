import { describeStopSignals } from '../../promises/stop-signals.ts';
import { startGanesha } from '../../support/index.js';

describeStopSignals('signals, on Ganesha', startGanesha);
