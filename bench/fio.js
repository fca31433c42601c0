import { readFileSync } from 'node:fs';
import { run } from '../test/support/index.js';

export const MIB = 1 << 20;
export const GIB = 1 << 30;

/** Runs a job file in `directory`, with `changes` to its last job, and returns that job's figures. */
export async function fio(name, directory, changes = {}) {
  const text = readFileSync(new URL(`jobs/${name}.fio`, import.meta.url), 'utf8');
  const input =
    text + Object.entries(changes).reduce((lines, [key, value]) => `${lines}${key}=${value}\n`, '');
  const { stdout } = await run(['fio', '--output-format=json', '-'], { cwd: directory, input });
  const { read, write } = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs.at(-1);
  const seconds = Math.max(read.runtime, write.runtime, 1) / 1000;
  const bytes = read.io_bytes + write.io_bytes;
  return { seconds, bytes, mibPerSecond: bytes / MIB / seconds, callsPerSecond: read.iops + write.iops };
}
