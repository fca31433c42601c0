// The longest wait that a program has while the daemon is replaced.
import { setTimeout as sleep } from 'node:timers/promises';
import { bin, run, start } from '../../test/support/index.js';
import { onMount } from '../rig.js';

const INODES = [0, 100_000];
/** statfs always goes to the server. */
const CALLER = `
  const { statfs } = require('node:fs/promises');
  let ending = false;
  process.on('SIGTERM', () => (ending = true));
  console.log('calling');
  (async () => {
    let longest = 0;
    while (!ending) {
      const began = performance.now();
      await statfs(process.argv[1]);
      longest = Math.max(longest, performance.now() - began);
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
    console.log('longest', longest);
  })();`;

const CAUSES = {
  crash: ({ pid }) => process.kill(pid, 'SIGKILL'),
  restart: ({ path }) => run([bin('nfs41ctl'), 'restart', path]),
};

async function pauseOf(cause, mounted) {
  const caller = start([process.execPath, '-e', CALLER, mounted.path]);
  await caller.waitForOutput('calling');
  await cause(mounted);
  await sleep(100);
  caller.kill('SIGTERM');
  return Number((await caller.waitForOutput(/longest ([\d.]+)\n/))[1]);
}

export async function restart({ server, settings, progress }) {
  const samples = [];
  for (const inodes of INODES) {
    const directory = `held-${inodes}`;
    await server.run(`mkdir ${directory}; cd ${directory}; seq ${inodes} | xargs -r touch`);
    await onMount('kernel', server, settings.options, async (mounted) => {
      await run(`ls -l ${directory} >/dev/null`, { cwd: mounted.path });
      for (let round = 0; round < settings.rounds; round++) {
        for (const [cause, bringAbout] of Object.entries(CAUSES)) {
          const milliseconds = await pauseOf(bringAbout, mounted);
          progress(`${cause} with ${inodes} inodes: ${milliseconds.toFixed(0)} ms`);
          samples.push({ cause, inodes, milliseconds });
        }
      }
    });
  }
  return { samples };
}
