import { startReferenceServer } from '../support/index.js';
import { describeSameBytes } from './same-bytes.ts';

describeSameBytes('nfs41-serve', startReferenceServer, 'vers=4.2', {
  numbered: 'INITIALIZE',
  pattern: 'INITIALIZE',
  hole: 'INITIALIZE',
  advice: 'IO_ADVICE',
  read: 'READ_WITH_ADVICE',
  write: 'WRITE_WITH_ADVICE',
  copy: 'COPY',
});

describeSameBytes('nfs41-serve with noextensions', startReferenceServer, 'noextensions', {
  numbered: 'WRITE',
  pattern: 'WRITE_SAME',
  hole: 'DEALLOCATE',
  advice: 'IO_ADVISE',
  read: 'READ',
  write: 'WRITE',
  copy: 'COPY',
});
