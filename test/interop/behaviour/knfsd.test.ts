import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { drivers, mount, startKnfsd } from '../../support/index.js';

for (const driver of drivers) {
  describeBehaviour(
    `driver=${driver} on knfsd`,
    async () => mount(await startKnfsd(), { options: `driver=${driver}` }),
    { lacks: lacksOf('knfsd', driver) },
  );
}
