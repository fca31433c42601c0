// cat, cp and mv: what their operands mean.
import type { BigIntStats } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { RemedyError } from '../../base/errors.ts';
import { codeOf } from '../../rpc/network-errors.ts';
import { UsageError } from '../usage-error.ts';
import { Copier, syncDirectory } from './copy.ts';
import type { Place } from './place.ts';
import { about, isRemote, type Run } from './run.ts';
import { isSameFile, refuseLinkOverItsFile, sameFileError } from './same-file.ts';
import { standardInput, standardOutput } from './standard-streams.ts';

const STANDARD = '-';
const REMOVALS_AT_ONCE = 256;

export async function cat(run: Run, operands: readonly string[]): Promise<void> {
  if (run.flags.json)
    throw new UsageError('the data goes to standard output, where JSON cannot', 'remove --json');
  const output = standardOutput();
  for (const [operand, reach] of operands.map((each) => [each, run.remote(each)] as const)) {
    await run.trying(operand, async () => {
      const { store, bytes } = await reach();
      for await (const chunk of store.createReadStream(bytes, { signal: run.stop.signal })) {
        const failure = await new Promise((resolve) => output.write(chunk, resolve));
        // A reader that leaves early, as `head` does, has all that it wants.
        if (failure && codeOf(failure) === 'EPIPE') run.stop.abort();
        if (failure) throw Object.assign(failure, { subject: 'standard output' });
      }
    });
    // It would never answer another write.
    if (output.errored) return;
  }
}

/** Runs `transfer` on each source, and on the place that it is to have. */
async function eachPair(
  run: Run,
  operands: readonly string[],
  transfer: (source: Place, target: Place, named: boolean) => Promise<unknown>,
): Promise<void> {
  const [sources, last] = [operands.slice(0, -1), operands.at(-1) as string];
  if (sources.length === 0) throw new UsageError(`there is no target after ${last}`, 'add one');
  if (operands.includes(STANDARD))
    throw new UsageError(
      '- is only for cp, as its one source or its target',
      'write ./- for a file of that name',
    );
  const stray = isRemote(last) ? undefined : sources.find((source) => !isRemote(source));
  if (stray !== undefined)
    throw new UsageError(
      `neither ${stray} nor ${last} is on a server`,
      'write one as nfs://SERVER/PATH or SERVER:/PATH',
    );
  const [reachTarget, reachers] = [run.anywhere(last), sources.map((source) => run.anywhere(source))];
  run.progress.start();
  await run.trying(last, async () => {
    const target = await reachTarget();
    const into = (await target.find('stat'))?.isDirectory() ?? false;
    if (!into && sources.length > 1)
      throw new RemedyError('ENOTDIR', 'it is not a directory', 'several sources need one');
    const taken = new Set<string>();
    const transfers = reachers.map((reach, index) =>
      run.trying(sources[index] as string, async () => {
        const source = await reach();
        if (taken.has(source.name))
          throw new RemedyError('EEXIST', 'another source has the same name', 'give each its own command');
        taken.add(source.name);
        return transfer(source, into ? target.child(source.name || '.') : target, !into);
      }),
    );
    await Promise.all(transfers);
  });
}

/** As cp does, it writes through a link that the user has named as the target. */
async function behindLink(target: Place): Promise<Place> {
  if (!(await target.find('lstat'))?.isSymbolicLink() || !(await target.find('stat'))) return target;
  return target.at((await target.store.realpath(target.bytes, 'buffer')).toString('latin1'));
}

function needsDirectory(target: Place): RemedyError {
  return Object.assign(new RemedyError('ENOTDIR', 'there is no such directory', 'make it first'), {
    subject: target.text,
  });
}

export async function cp(run: Run, operands: readonly string[]): Promise<void> {
  const { recursive = false, preserve = false } = run.flags;
  const copier = new Copier(run, { recursive, preserve });
  const [first, last] = [operands[0], operands.at(-1) as string];
  if (operands.length > 1 && last === STANDARD) return cat(run, operands.slice(0, -1));
  if (operands.length === 2 && first === STANDARD) {
    const reach = run.remote(last);
    run.progress.start();
    await run.trying(last, async () =>
      copier.copyStream(addAbortSignal(run.stop.signal, standardInput()), await behindLink(await reach())),
    );
    return;
  }
  await eachPair(run, operands, async (source, target, named) => {
    if (!named) return copier.copy(source, target);
    const there = await target.find('stat');
    if (there && !there.isFile() && target.isLocal) return copier.copyInto(source, target);
    if (target.path.endsWith('/') && !(await source.find('stat'))?.isDirectory())
      throw needsDirectory(target);
    // A link that is itself copied replaces the one that an earlier copy made.
    const isLink = recursive && (await source.find('lstat'))?.isSymbolicLink();
    return copier.copy(source, isLink ? target : await behindLink(target));
  });
}

export function mv(run: Run, operands: readonly string[]): Promise<void> {
  return eachPair(run, operands, async (source, target) => {
    if (source.name === '')
      throw new RemedyError('EBUSY', 'it has no name of its own to move', 'name it from its parent');
    if ((await source.find('lstat'))?.isSymbolicLink()) await refuseLinkOverItsFile(source, target);
    try {
      if (source.store === target.store) return await source.store.rename(source.bytes, target.bytes);
    } catch (error) {
      if (codeOf(error) !== 'EXDEV') throw error;
    }
    return moveAcross(run, source.at(source.path.replace(/\/+$/, '')), target);
  });
}

/** It removes only what it has copied, and nothing unless all was. */
async function moveAcross(run: Run, source: Place, target: Place): Promise<void> {
  const stats = await source.store.lstat(source.bytes, { bigint: true });
  const there = await about(target, target.find('lstat'));
  if (isSameFile(stats, there)) throw sameFileError(target);
  if (!stats.isDirectory() && target.path.endsWith('/')) throw needsDirectory(target);
  if (stats.isDirectory() && there?.isDirectory() && (await target.names()).length > 0)
    throw new RemedyError('ENOTEMPTY', `${target.text} is not empty`, 'remove it first, or use cp -r');
  const files: [Place, BigIntStats][] = [];
  const directories: Place[] = [];
  const copied = (place: Place, each: BigIntStats): unknown =>
    each.isDirectory() ? directories.push(place) : files.push([place, each]);
  if (!(await new Copier(run, { recursive: true, preserve: true, copied }).copy(source, target))) return;
  await about(target, syncDirectory(target.parent));
  // The cache of the copy would still show a file whose name another has taken since.
  const afresh = await run.afresh(source);
  for (let at = 0; at < files.length; at += REMOVALS_AT_ONCE) {
    const some = files.slice(at, at + REMOVALS_AT_ONCE);
    await Promise.all(
      some.map(([place, before]) =>
        run.trying(place.text, () => removeUnchanged(afresh.at(place.path), before)),
      ),
    );
  }
  for (const place of directories) await run.trying(place.text, () => afresh.store.rmdir(place.bytes));
}

async function removeUnchanged(place: Place, before: BigIntStats): Promise<void> {
  if (!isSameFile(before, await place.find('lstat')))
    throw new RemedyError('EBUSY', 'it changed while it was copied, and was kept', 'move it again');
  await place.store.unlink(place.bytes);
}
