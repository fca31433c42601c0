// Restarts and kills a mount's daemon at random moments, under programs that would notice.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { commandsIn } from '../support/commands.js';
import { onCleanUp, run, temporaryDirectory, waitFor } from '../support/index.js';
import { recordOf } from './workers.js';

const WORKERS = fileURLToPath(new URL('workers.js', import.meta.url));

const ROUTINE = /^.*(took over the mount|was ended by SIGKILL).*\n/gm;

export const takeovers = (mounted) => mounted.log().split('took over the mount').length - 1;

/** Resolves when a successor serves. */
export async function killDaemon(mounted) {
  const before = takeovers(mounted);
  process.kill(mounted.pid, 'SIGKILL');
  await waitFor(() => takeovers(mounted) > before, {
    what: `a successor after\n${mounted.log().slice(-2000)}`,
  });
}

async function bound({ path }) {
  const point = temporaryDirectory('bind');
  await run(['mount', '--bind', path, point]);
  return { ...commandsIn(point), unbind: onCleanUp(() => run(['umount', '-l', point])) };
}

/** Each row is the count of those before it, which only working locks and caches get right. */
const sqliteWriter = (stopFile) => `
  echo working; rounds=0
  until [ $rounds -gt 0 -a -e ${stopFile} ]; do
    sqlite3 -bail db '.timeout 600000' 'begin immediate; insert into t select count(*), randomblob(3000) from t; commit'
    rounds=$((rounds + 1)); sleep 0.05
  done
  echo "{\\"rounds\\": $rounds}"`;

const fio = (stopFile) => `
  echo working; rounds=0
  until [ $rounds -gt 0 -a -e ${stopFile} ]; do
    fio --minimal --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=$rounds --size=4m \\
      --name=buffered --rw=randwrite --bsrange=4k-256k \\
      --name=direct --rw=randwrite --bs=64k --direct=1 --ioengine=libaio --iodepth=8 \\
      --name=mapped --rw=randwrite --bs=16k --ioengine=mmap --size=1m
    rounds=$((rounds + 1))
  done
  echo "{\\"rounds\\": $rounds}"`;

/**
 * `other` is a second mount of the same export, which is left alone. With it, fio and SQLite run too.
 * `meanwhile` takes the place of the restarts and kills. Yields the figures.
 */
export async function storm(mounted, { other, restarts = 0, kills = 0, gap = 300, meanwhile, progress }) {
  const stopFile = `${temporaryDirectory('storm')}/stop`;
  const here = await bound(mounted);
  const programs = {
    names: here.start([process.execPath, WORKERS, 'names', stopFile]),
    append: here.start([process.execPath, WORKERS, 'append', stopFile]),
  };
  if (other) {
    await here.run(['sqlite3', 'db', 'create table t (n integer primary key, filler blob)']);
    Object.assign(programs, {
      sqlite: here.start(sqliteWriter(stopFile)),
      otherSqlite: other.start(sqliteWriter(stopFile)),
      fio: here.start(fio(stopFile)),
    });
  }
  const running = Object.values(programs);
  onCleanUp(() => running.map((program) => program.kill()));
  await Promise.all(running.map((program) => program.waitForOutput('working')));

  await meanwhile?.();
  const left = { restarts, kills };
  while (left.restarts + left.kills > 0 && !running.some((program) => program.hasExited())) {
    await sleep(Math.random() * gap);
    const kind = Math.random() * (left.restarts + left.kills) < left.kills ? 'kills' : 'restarts';
    await (kind === 'kills' ? killDaemon(mounted) : mounted.ctl('restart'));
    left[kind]--;
    progress?.(left);
  }
  writeFileSync(stopFile, '');

  const figures = {};
  for (const [name, program] of Object.entries(programs)) {
    const { stdout } = await program.succeeded().catch((error) => {
      throw new Error(`${error.message}\n${mounted.log().replace(ROUTINE, '').slice(-3000)}`);
    });
    figures[name] = JSON.parse(stdout.trim().split('\n').at(-1));
  }
  await here.unbind();
  const witness = other ?? mounted;
  const records = Array.from({ length: figures.append.rounds }, (_, round) => recordOf(round));
  assert.ok(
    (await witness.run(['cat', 'append'])).stdout === records.join(''),
    'the appended records differ',
  );
  await waitFor(async () => (await mounted.run(['ls', '-A', 'names'])).stdout === '', {
    what: 'no name to be left',
  });
  if (other) {
    const rows = figures.sqlite.rounds + figures.otherSqlite.rounds;
    const { stdout } = await other.run([
      'sqlite3',
      'db',
      'pragma integrity_check; select count(*), max(n) + 1 from t',
    ]);
    assert.equal(stdout, `ok\n${rows}|${rows}\n`);
  }
  assert.equal(
    mounted.log().match(/^.*(EIO|lost a lock|could not|internal error|refused a reply).*$/gm),
    null,
  );
  return figures;
}
