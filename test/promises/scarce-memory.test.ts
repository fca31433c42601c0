import { startReferenceServer } from '../support/index.js';
import { describeScarceMemory } from './scarce-memory.ts';

describeScarceMemory(startReferenceServer);
