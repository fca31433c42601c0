import { rejects } from 'node:assert/strict';
import fs from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../support/wait.js';
import { startPeer } from '../peer.js';
import { dup, Flock, flock, lock, testLock } from '../system-calls.js';
import { close, equal, fails, GiB, open, put, writeAt } from '../tools.js';

const description = { owner: 'description' };
const blocked = (attempt) => rejects(attempt, { code: 'EAGAIN' });
const outcomeSoFar = (attempt) => Promise.race([attempt.then(() => 'granted'), sleep(100, 'waiting')]);

/** Each case gets the file `f` open here, as `mine`, and in another process, as `theirs`. */
const cases = {
  async 'a write lock keeps another process out of its range only'({ mine, theirs }) {
    lock(mine, 'write', 10, 10);
    await blocked(theirs('lock', 'write', 19, 5));
    await blocked(theirs('lock', 'read', 0, 11));
    await theirs('lock', 'write', 0, 10);
    await theirs('lock', 'write', 20, 0);
    fails('EAGAIN', () => lock(mine, 'read', 6 * GiB, 1));
  },
  async 'read locks are shared, and one can become a write lock only when it is alone'({
    has,
    mine,
    theirs,
  }) {
    lock(mine, 'read');
    await theirs('lock', 'read');
    fails('EAGAIN', () => lock(mine, 'write'));
    await theirs('lock', 'unlock');
    await blocked(theirs('lock', 'write'));
    if (!has.lockChanges) return fails('ENOTSUP', () => lock(mine, 'write'));
    lock(mine, 'write');
    await blocked(theirs('lock', 'read'));
    lock(mine, 'read');
    await theirs('lock', 'read');
  },
  async "F_GETLK describes the lock in the way, and never the caller's own"({ mine, theirs }) {
    lock(mine, 'write', 5 * GiB, 7);
    lock(mine, 'read', 6 * GiB, 0);
    equal(await theirs('testLock', 'read', 0, 0), ['write', 5 * GiB, 7]);
    equal(await theirs('testLock', 'write', 7 * GiB, 1), ['read', 6 * GiB, 0]);
    equal([await theirs('testLock', 'write', 0, 100), testLock(mine, 'write')], [null, null]);
  },
  async 'unlocking the middle of a lock splits it'({ has, mine, theirs }) {
    lock(mine, 'write', 0, 100);
    if (!has.lockChanges) {
      fails('ENOTSUP', () => lock(mine, 'unlock', 40, 20));
      return blocked(theirs('lock', 'write', 40, 20));
    }
    lock(mine, 'unlock', 40, 20);
    equal(await theirs('testLock', 'write', 39, 2), ['write', 0, 40]);
    equal(await theirs('testLock', 'write', 59, 2), ['write', 60, 40]);
    await theirs('lock', 'write', 40, 20);
  },
  async 'locks that touch merge, and a lock of another type cuts into them'({ has, mine, theirs }) {
    lock(mine, 'write', 0, 10);
    lock(mine, 'write', 10, 10);
    equal(await theirs('testLock', 'read', 15, 1), ['write', 0, 20]);
    if (!has.lockChanges) {
      fails('ENOTSUP', () => lock(mine, 'read', 5, 10));
      return blocked(theirs('lock', 'read', 5, 10));
    }
    lock(mine, 'read', 5, 10);
    await theirs('lock', 'read', 5, 10);
    await blocked(theirs('lock', 'read', 15, 1));
  },
  async 'unlocking what is not locked succeeds and frees nothing'({ mine, theirs }) {
    await theirs('lock', 'write');
    lock(mine, 'unlock');
    fails('EAGAIN', () => lock(mine, 'write'));
  },
  async "closing any descriptor of a file drops the process's locks on it"({ mine, theirs }) {
    lock(mine, 'write');
    close(open('f', 'r'));
    await theirs('lock', 'write');
    fails('EAGAIN', () => lock(mine, 'write'));
  },
  async 'a waiting lock is granted on release, and its holder sees what was written'({ mine, theirs, peer }) {
    lock(mine, 'write');
    const attempt = theirs('lock', 'write', 0, 0, { wait: true });
    writeAt(mine, 0, 'under the lock');
    equal(await outcomeSoFar(attempt), 'waiting');
    lock(mine, 'unlock');
    await attempt;
    fails('EAGAIN', () => lock(mine, 'read'));
    equal(await peer.call('readFileSync', resolve('f'), 'utf8'), 'under the lock');
  },
  async 'a handled signal ends a wait for a lock, which is then not taken'({ mine, theirs, peer }) {
    lock(mine, 'write');
    const signals = setInterval(peer.interrupt, 100);
    await rejects(theirs('lock', 'write', 0, 0, { wait: true }), { code: 'EINTR' }).finally(() =>
      clearInterval(signals),
    );
    lock(mine, 'unlock');
    await sleep(50);
    equal(testLock(mine, 'write'), null);
  },
  async "a killed process's locks are released"({ mine }) {
    const doomed = startPeer();
    try {
      await doomed.call('lock', await doomed.call('openSync', resolve('f'), 'r+'), 'write');
      fails('EAGAIN', () => lock(mine, 'write'));
    } finally {
      await doomed.kill();
    }
    lock(mine, 'write');
  },
  async 'locks of open file descriptions conflict within a process, and last until their own close'({
    mine,
  }) {
    const second = open('f');
    lock(second, 'write', 0, 10, description);
    close(open('f'));
    fs.closeSync(dup(second));
    fails('EAGAIN', () => lock(mine, 'write', 5, 10, description));
    fails('EAGAIN', () => lock(mine, 'write', 5, 10));
    close(second);
    // FUSE tells a daemon of the last close only after the call has returned.
    await waitFor(() => testLock(mine, 'write', 0, 0, description) === null);
  },
  async 'flock is shared or exclusive, between descriptions'({ has, mine, theirs }) {
    flock(mine, Flock.SHARED);
    await theirs('flock', Flock.SHARED | Flock.NO_WAIT);
    fails('EAGAIN', () => flock(open('f'), Flock.EXCLUSIVE | Flock.NO_WAIT));
    await theirs('flock', Flock.UNLOCK);
    if (!has.lockChanges) {
      fails('ENOTSUP', () => flock(mine, Flock.EXCLUSIVE | Flock.NO_WAIT));
      flock(mine, Flock.UNLOCK);
    }
    flock(mine, Flock.EXCLUSIVE | Flock.NO_WAIT);
    await blocked(theirs('flock', Flock.SHARED | Flock.NO_WAIT));
  },
  async 'flock outlasts the close of a duplicate, and a waiter gets it at the last close'({ mine, theirs }) {
    flock(mine, Flock.EXCLUSIVE);
    const attempt = theirs('flock', Flock.EXCLUSIVE);
    fs.closeSync(dup(mine));
    equal(await outcomeSoFar(attempt), 'waiting');
    close(mine);
    await attempt;
  },
  async 'a lock stays with a file that is renamed and then deleted'({ mine, theirs }) {
    lock(mine, 'write');
    fs.renameSync('f', 'g');
    await blocked(theirs('lock', 'write'));
    fs.unlinkSync('g');
    await blocked(theirs('lock', 'write'));
  },
};

function withTwoProcesses(body) {
  return async ({ has, peer }) => {
    put('f', '');
    const descriptor = await peer.open('f');
    const theirs = (name, ...values) => peer.call(name, descriptor, ...values);
    await body({ has, peer, mine: open('f'), theirs });
  };
}

export default Object.fromEntries(
  Object.entries(cases).map(([name, body]) => [name, withTwoProcesses(body)]),
);
