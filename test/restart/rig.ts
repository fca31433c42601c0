import { fileURLToPath } from 'node:url';
import { onCleanUp } from '../support/index.js';

/** A process on the mount that keeps descriptors. A call yields its result, or its errno's name. */
export function holderOn(mounted) {
  const holder = mounted.start([process.execPath, fileURLToPath(new URL('holder.js', import.meta.url))]);
  const end = onCleanUp(async () => {
    holder.kill();
    await holder.exited;
  });
  let sent = 0;
  const call = async (code: string) => {
    const index = sent++;
    holder.stdin.write(`${code.replaceAll('\n', ' ')}\n`);
    const lines = () => holder.stdout().split('\n');
    await holder.waitUntil(() => lines().length > index + 1, code);
    return JSON.parse(lines()[index]).value;
  };
  return Object.assign(call, { end });
}

export const statusOf = async (mounted) => JSON.parse(await mounted.ctl('status', '--json'));
