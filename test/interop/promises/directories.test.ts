import {
  describeBirthTime,
  describeLargeDirectories,
  describeNames,
  describeRemoved,
} from '../../promises/directories.ts';
import { startGanesha } from '../../support/index.js';

describeNames(startGanesha);
describeRemoved(startGanesha);
describeBirthTime(startGanesha, false);
describeLargeDirectories(startGanesha);
