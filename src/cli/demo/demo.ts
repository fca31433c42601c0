// `npm run demo`: the product from end to end, with nothing left behind.
import { once } from 'node:events';
import { checkFuseDevice } from '../../fuse/mount-point.ts';
import { packagePath } from '../package-files.ts';
import { Stage } from './stage.ts';
import { takeTour } from './tour.ts';

const EXIT_INTERRUPTED = 130;

/** Resolves with the first mount's path. Nothing new starts once `signal` has fired. */
async function show(stage: Stage, signal: AbortSignal): Promise<string> {
  await stage.serve();
  signal.throwIfAborted();
  console.log(`Serving ${stage.exported} on 127.0.0.1:${stage.port}`);
  const [first, second] = await Promise.all([stage.mount('mount'), stage.mount('second')]);
  console.log(`Mounted it on ${first}, and again on ${second}\n`);
  await takeTour({ stage, first, second, signal });
  signal.throwIfAborted();
  console.log(`\n$ nfs41ctl status ${first}\n${await stage.ctl('status', first)}`);
  return first;
}

export async function demo({ keep = false }: { keep?: boolean }): Promise<void> {
  checkFuseDevice();
  const interruption = new AbortController();
  const { signal } = interruption;
  const interrupted = once(signal, 'abort');
  // npm passes a signal on, so one Ctrl-C can come twice.
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interruption.abort());
  const stage = new Stage();
  const showing = show(stage, signal);
  try {
    const path = await Promise.race([showing, interrupted.then(() => undefined)]);
    if (path === undefined) process.exitCode = EXIT_INTERRUPTED;
    else if (keep) {
      console.log(`Still mounted on ${path}. Ctrl-C ends it and removes the files. Try:`);
      console.log(`  ${packagePath('bin/nfs41ctl')} stats ${path} --watch`);
      await interrupted;
    }
  } finally {
    await stage.clear();
    await showing.catch(() => {});
  }
  console.log('Unmounted and cleaned up.');
}
