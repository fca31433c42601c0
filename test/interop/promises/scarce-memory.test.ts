import { describeScarceMemory } from '../../promises/scarce-memory.ts';
import { startGanesha } from '../../support/index.js';

describeScarceMemory(startGanesha);
