import { beforeAll } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { startGanesha } from '../../support/index.js';
import { startSite } from '../../support/security.js';

let site: Awaited<ReturnType<typeof startSite>>;
beforeAll(async () => {
  site = await startSite();
});

for (const flavor of ['krb5', 'krb5i', 'krb5p']) {
  describeBehaviour(
    `on a Ganesha export that allows only ${flavor}`,
    async () => site.mount(await startGanesha({ realm: site.realm, flavours: [flavor] }), `sec=${flavor}`),
    // The table's other users have no tickets.
    { lacks: [...lacksOf('ganesha'), 'otherUsers'] },
  );
}
