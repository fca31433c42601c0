import { afterEach, expect, test, vi } from 'vitest';
import { Dispatcher } from '../../src/client/calls/dispatcher.ts';
import { CommitRounds } from '../../src/client/pnfs/commit-rounds.ts';
import { ServerIo } from '../../src/vfs/data/server-io.ts';
import { returnDelegation } from '../../src/vfs/state/delegations.ts';
import { StateRecovery } from '../../src/vfs/state/recovery.ts';
import { checkSeed } from './property.ts';

const QUICK_SEEDS = 100;

async function quickSet(options) {
  for (let seed = 1; seed <= QUICK_SEEDS; seed++) await checkSeed(seed, options);
}

afterEach(() => vi.restoreAllMocks());

test('random work on two mounts, under faults, matches the model', async () => {
  await expect(quickSet()).resolves.toBeUndefined();
});

const sabotage = {
  replay() {
    vi.spyOn(Dispatcher.prototype, 'replay').mockImplementation(function (attempt) {
      attempt.replayed = false;
      this.startOver(attempt, 'unsure');
    });
  },
  'the verifier check'() {
    const { write, commit } = ServerIo.prototype;
    vi.spyOn(ServerIo.prototype, 'write').mockImplementation(async function (...args) {
      return { ...(await write.apply(this, args)), verifier: 'same' };
    });
    vi.spyOn(ServerIo.prototype, 'commit').mockImplementation(function (...args) {
      return commit.apply(this, args).then(() => 'same');
    });
  },
  "the check of a data server's commit"() {
    vi.spyOn(CommitRounds.prototype, 'honours').mockReturnValue(true);
  },
  'recall invalidation'() {
    const { recall } = StateRecovery.prototype;
    vi.spyOn(StateRecovery.prototype, 'recall').mockImplementation(function (fileHandle, stateid) {
      const delegation = this.server.delegations.held.get(stateid.other);
      if (!delegation) return recall.call(this, fileHandle, stateid);
      void returnDelegation(this.caches, delegation, 'ours');
    });
  },
};

test.each(Object.keys(sabotage))('the model goes red without %s', async (part) => {
  sabotage[part]();
  await expect(quickSet({ shrink: false, plainServer: true })).rejects.toThrow(/^seed \d+ fails/);
});
