import { describeSleep } from '../../promises/sleep.ts';
import { startGanesha } from '../../support/index.js';

describeSleep('after a sleep, on Ganesha', startGanesha);
