// The fio jobs on a mount that the user has made.
import { existsSync, mkdtempSync, realpathSync, statfsSync } from 'node:fs';
import { join } from 'node:path';
import { onCleanUp, run } from '../../test/support/index.js';
import { layOut } from '../rig.js';
import { FIO_JOBS, runFioJob } from './speed.js';

const FUSE_MAGIC = 0x65735546;
const NFS_MAGIC = 0x6969;

export async function directory({ settings, progress }) {
  if (!existsSync(settings.dir) || ![FUSE_MAGIC, NFS_MAGIC].includes(statfsSync(settings.dir).type)) {
    throw new Error(`${settings.dir} is not on an NFS or FUSE mount; mount the export there first`);
  }
  const cwd = mkdtempSync(join(realpathSync(settings.dir), 'bench-'));
  onCleanUp(() => run(['rm', '-rf', cwd]));
  await layOut({ run: (command) => run(command, { cwd, timeout: 0 }) }, 'large', settings.size);
  const samples = [];
  for (let round = 0; round < settings.rounds; round++) {
    for (const job of FIO_JOBS.filter((each) => settings.jobs.includes(each))) {
      const { rate } = await runFioJob(job, cwd, settings);
      samples.push({ job, rate });
      progress(`${job}: ${Math.round(rate)}`);
    }
    await run(['rm', '-f', 'written'], { cwd });
  }
  return { samples };
}
