// Everyday programs on a real tree across a slow link and on loopback, each on a fresh mount.
import { join } from 'node:path';
import { projectRoot, run } from '../../test/support/index.js';
import { behindDelay, freshName, onMount, PEER, secondsOf } from '../rig.js';

const DELAY_MILLISECONDS = 5;
const DU = '[ "$(du -s tree/lib | cut -f1)" -gt 1000 ]';
const GREP = '[ "$(grep -rl import tree/lib | wc -l)" -gt 500 ]';
const TAR = '[ "$(tar c tree/lib | wc -c)" -gt 10000000 ]';

/** `once`: the peer takes half a minute, all of it round trips, so its first round stands for the others. */
const STEPS = [
  { step: 'du', script: DU },
  { step: 'du', script: DU, options: ['nocto'] },
  {
    step: 'git status',
    script:
      'changes=$(git -C tree -c core.checkStat=minimal -c core.trustctime=false --no-optional-locks status --porcelain) && [ -z "$changes" ]',
  },
  {
    step: 'import',
    script: `PYTHONHOME=$PWD/tree /usr/bin/python3 -BS -c 'import argparse, asyncio, email.mime.text, http.server, unittest; assert "/tree/" in asyncio.__file__'`,
  },
  { step: 'grep', script: GREP, options: ['nocto'], once: true },
  { step: 'tar', script: TAR, options: ['nocto'], once: true },
  { step: 'copy', script: 'mkdir $copy && cp -r $library/email $library/asyncio $library/encodings $copy' },
  { step: 'remove', script: 'rm -r $copy' },
];

export async function everyday({ server, settings, progress }) {
  const cwd = freshName('everyday');
  await server.run(`mkdir ${cwd}`);
  await server.run([join(projectRoot, 'bench/python-tree'), cwd]);
  // Otherwise the first client would fill the server's caches for the second.
  await onMount('kernel', server, [], ({ path }) => run(DU, { cwd: join(path, cwd) }));
  const library = (
    await run(['/usr/bin/python3', '-c', 'import os; print(os.path.dirname(os.__file__))'])
  ).stdout.trim();
  const links = {
    delayed: await behindDelay(server, Number.POSITIVE_INFINITY, DELAY_MILLISECONDS),
    loopback: server,
  };
  const clients = ['kernel', PEER].filter((client) => settings.clients.includes(client));
  const samples = [];
  async function turn(link, client, round) {
    const env = { library, copy: freshName('copy') };
    const done = new Set();
    for (const { step, script, options = [], once } of STEPS) {
      if (client === PEER && (done.has(step) || (once && round > 0 && link === 'delayed'))) continue;
      done.add(step);
      const seconds = await onMount(client, links[link], [...options, ...settings.options], ({ path }) =>
        secondsOf(() => run(script, { cwd: join(path, cwd), env, timeout: 0 })),
      );
      const given = client === PEER ? '' : options.join(',');
      samples.push({ link, step, options: given, client, seconds });
      progress(`${link} ${client} ${step} ${given}: ${seconds.toFixed(2)} s`);
    }
  }
  for (let round = 0; round < settings.rounds; round++) {
    for (const link of settings.links)
      for (const client of round % 2 ? clients.toReversed() : clients) await turn(link, client, round);
  }
  return { samples, rounds: settings.rounds };
}
