import { startReferenceServer } from '../support/index.js';
import {
  describeBirthTime,
  describeLargeDirectories,
  describeNames,
  describeRemoved,
} from './directories.ts';

describeNames(startReferenceServer);
describeRemoved(startReferenceServer);
describeBirthTime(startReferenceServer, true);
describeLargeDirectories(startReferenceServer);
