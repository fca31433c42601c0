import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { mount, startReferenceServer } from '../../support/index.js';

// This driver needs Debian's libfuse2, so `npm test` runs only the other.
describeBehaviour(
  'driver=fuse-native on the reference server',
  async () => mount(await startReferenceServer(), { options: 'driver=fuse-native' }),
  { lacks: lacksOf('fuse-native') },
);
