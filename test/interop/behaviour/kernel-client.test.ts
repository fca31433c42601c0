import { beforeAll } from 'vitest';
import { describeBehaviour, lacksOf } from '../../behaviour/suite.js';
import { bin, guest, mountWithKernel, startKnfsd } from '../../support/index.js';

// None of our code takes part here: it shows that the table asks for what NFS users already get.
describeBehaviour('the kernel client on knfsd', async () => mountWithKernel(await startKnfsd()));

const port = 20491;

beforeAll(async () => {
  const machine = await guest();
  const folder = (await machine.run(`mktemp -d -p ${machine.exportFolder}`)).stdout.trim();
  await machine.run(['chmod', '755', folder]);
  const server = machine.start([bin('nfs41-serve'), folder, '--port', port, '--no-root-squash']);
  await server.waitForOutput(String(port), 300_000);
}, 900_000);

for (const version of ['4.1', '4.2']) {
  describeBehaviour(
    `the kernel client with vers=${version} on the reference server`,
    () => mountWithKernel({ path: '/' }, { host: '127.0.0.1', options: `vers=${version},port=${port}` }),
    { lacks: lacksOf(version) },
  );
}
