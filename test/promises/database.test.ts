import { startReferenceServer } from '../support/index.js';
import { describeDatabase } from './database.ts';

describeDatabase(startReferenceServer);
