import { drivers, mount, startReferenceServer } from '../support/index.js';
import { describeBehaviour, lacksOf } from './suite.js';

const caller = process.getuid() === 0 ? 'root' : 'user';

for (const driver of drivers) {
  describeBehaviour(
    `driver=${driver} on the reference server`,
    async () => mount(await startReferenceServer(), { options: `driver=${driver}` }),
    { lacks: lacksOf(driver, caller) },
  );
}
