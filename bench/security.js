// `node bench/security.js [ROUNDS]`: what each kind of protection costs. docs/security.md has the figures.
// Kerberos runs against Ganesha. That has no TLS, so TLS runs against the reference server.

import { cleanUp, mount, startGanesha, startReferenceServer } from '../test/support/index.js';
import { makeCertificates, startSite } from '../test/support/security.js';
import { median } from './figures.js';
import { GIB, MIB } from './fio.js';
import { cpuSeconds, layOut } from './rig.js';
import { runFioJob } from './sections/speed.js';

const JOBS = ['sequential-read', 'sequential-write', 'random-read-1'];
const SETTINGS = { size: 1024 * MIB };

/** Each server's first row has no protection, and its other rows are compared with that one. */
async function setUps() {
  const site = await startSite();
  const flavours = ['sys', 'krb5', 'krb5i', 'krb5p'];
  const ganesha = await startGanesha({ realm: site.realm, flavours, lease: 90 });
  const { pem, key } = await makeCertificates();
  const args = ['--tls-cert', pem('server'), '--tls-key', key('server'), '--tls-optional'];
  const reference = await startReferenceServer({ args, lease: 90 });
  for (const server of [ganesha, reference]) await layOut(server, 'large', SETTINGS.size);
  const tls = `xprtsec=tls,tls_ca=${pem('ca')},tls_name=localhost`;
  const kerberos = flavours.map((name) => [`\`sec=${name}\``, () => site.mount(ganesha, `sec=${name}`)]);
  const clear = ['clear text', () => mount(reference)];
  const encrypted = ['`xprtsec=tls`', () => mount(reference, { options: tls })];
  const rowsOf = (server, ways) => ways.map(([name, mountIt]) => ({ server, name, mountIt, samples: [] }));
  return [...rowsOf('Ganesha', kerberos), ...rowsOf('`nfs41-serve`', [clear, encrypted])];
}

/** The three rates, then the daemon's processor seconds for each GiB read. */
async function measure(mounted) {
  const rates = [];
  let cost;
  for (const job of JOBS) {
    const before = cpuSeconds(mounted.pid);
    const { rate, bytes } = await runFioJob(job, mounted.path, SETTINGS);
    cost ??= (cpuSeconds(mounted.pid) - before) / (bytes / GIB);
    rates.push(rate);
  }
  await mounted.run('rm written');
  await mounted.unmount();
  return [...rates, cost];
}

try {
  const rounds = Number(process.argv[2] ?? 3);
  if (!Number.isInteger(rounds) || rounds < 1) throw new Error('ROUNDS must be a whole number from 1');
  const rows = await setUps();
  for (let round = 0; round < rounds; round++) {
    for (const { mountIt, samples } of rows) samples.push(await measure(await mountIt()));
  }
  console.log('| | Against | read | write | 4 KiB reads, depth 1 | daemon CPU per GiB read |');
  console.log('| --- | --- | ---: | ---: | ---: | ---: |');
  const medians = ({ samples }) => samples[0].map((_, column) => median(samples.map((each) => each[column])));
  for (const row of rows) {
    const plain = rows.find(({ server }) => server === row.server);
    if (row === plain) continue;
    const ratios = medians(row).map((value, column) => `${(value / medians(plain)[column]).toFixed(2)}×`);
    console.log(`| ${row.server}, ${row.name} | ${plain.name} | ${ratios.join(' | ')} |`);
  }
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exitCode = 1;
} finally {
  await cleanUp();
}
