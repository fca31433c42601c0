import { mount, startReferenceServer } from '../support/index.js';
import { describeBehaviour, lacksOf } from './suite.js';

describeBehaviour('driver=kernel on the reference server', async () => mount(await startReferenceServer()), {
  lacks: lacksOf(process.getuid() === 0 ? 'root' : 'user'),
});
