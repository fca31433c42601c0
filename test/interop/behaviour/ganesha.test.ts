import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { mount, startGanesha } from '../../support/index.js';

for (const [driver, version] of [
  ['kernel', '4.2'],
  ['kernel', '4.1'],
  ['fuse-native', '4.2'],
]) {
  describeBehaviour(
    `driver=${driver},vers=${version} on Ganesha`,
    async () => mount(await startGanesha(), { options: `driver=${driver},vers=${version}` }),
    { lacks: lacksOf('ganesha', driver, version) },
  );
}
