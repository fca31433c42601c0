import { throws } from 'node:assert/strict';
import fs from 'node:fs';
import { users } from '../../support/commands.js';
import * as sys from '../system-calls.js';
import { as, close, equal, fails, list, modeOf, open, put, stat, text, textAt, writeAt } from '../tools.js';

const { alice, bob } = users;
const team = 1600;
const refused = (action) => throws(action, { code: /^(EPERM|EACCES)$/ }, String(action));

/** Each case starts in a directory that everyone may write to. */
const cases = {
  'what a user makes is theirs'() {
    as(alice, () => {
      put('f', '');
      fs.mkdirSync('d');
      fs.symlinkSync('f', 'l');
    });
    for (const path of ['f', 'd', 'l']) equal([stat(path).uid, stat(path).gid], [1501n, 1501n]);
  },
  "a user cannot read or change another's private file, even while that one has it open and cached"() {
    as(alice, () => put('f', 'secret', { mode: 0o600 }));
    equal(
      as(alice, () => textAt(open('f'))),
      'secret',
    );
    as(bob, () => {
      fails('EACCES', () => text('f'));
      fails('EACCES', () => open('f', 'a'));
      fails('EACCES', () => sys.truncate('f', 0));
      fails('EACCES', () => fs.accessSync('f', fs.constants.R_OK));
      refused(() => fs.chmodSync('f', 0o666));
      refused(() => fs.chownSync('f', bob.uid, bob.gid));
      refused(() => fs.utimesSync('f', 1, 1));
    });
    equal(
      as(alice, () => text('f')),
      'secret',
    );
  },
  "a user cannot read, stat or list inside another's private directory after that one has"() {
    as(alice, () => {
      fs.mkdirSync('d', 0o700);
      fs.mkdirSync('d/open');
      put('d/open/f', 'secret');
      equal(
        [text('d/open/f'), list('d'), list('d/open'), fs.existsSync('d/no')],
        ['secret', ['open'], ['f'], false],
      );
    });
    as(bob, () => {
      for (const path of ['d/open', 'd/open/f', 'd/no']) fails('EACCES', () => stat(path));
      for (const path of ['d', 'd/open']) fails('EACCES', () => list(path));
      fails('EACCES', () => text('d/open/f'));
      fails('EACCES', () => process.chdir('d'));
    });
  },
  'a chmod takes away at once what another user could do before'() {
    as(alice, () => {
      fs.mkdirSync('d');
      put('d/f', 'public');
    });
    equal(
      as(bob, () => text('d/f')),
      'public',
    );
    as(alice, () => fs.chmodSync('d/f', 0o600));
    as(bob, () => fails('EACCES', () => text('d/f')));
    as(alice, () => fs.chmodSync('d', 0o700));
    as(bob, () => fails('EACCES', () => stat('d/f')));
  },
  'a name that moves into a private directory is private at once'() {
    as(alice, () => {
      fs.mkdirSync('d', 0o700);
      put('f', 'public');
    });
    equal(
      as(bob, () => text('f')),
      'public',
    );
    as(alice, () => fs.renameSync('f', 'd/f'));
    as(bob, () => fails('EACCES', () => stat('d/f')));
  },
  'a directory that may only be searched gives its files but no listing'() {
    fs.mkdirSync('d', 0o711);
    put('d/f', 'known');
    equal(list('d'), ['f']);
    as(bob, () => {
      equal(text('d/f'), 'known');
      fails('EACCES', () => list('d'));
    });
  },
  'names cannot be made or removed in a directory that the user may not write to'() {
    fs.mkdirSync('d');
    put('d/f', '');
    as(bob, () => {
      fails('EACCES', () => put('d/g', ''));
      fails('EACCES', () => fs.mkdirSync('d/g'));
      fails('EACCES', () => fs.unlinkSync('d/f'));
      fails('EACCES', () => fs.renameSync('d/f', 'g'));
    });
  },
  'a supplementary group gives access, and only while the process has it'() {
    put('f', 'for the team', { mode: 0o640 });
    fs.chownSync('f', 0, team);
    as(bob, () => fails('EACCES', () => text('f')));
    as({ ...bob, groups: [7, team] }, () => {
      equal(text('f'), 'for the team');
      fails('EACCES', () => open('f', 'a'));
    });
    as(bob, () => fails('EACCES', () => text('f')));
  },
  "the sticky bit keeps a user from removing another's file"() {
    fs.chmodSync('.', 0o1777);
    as(alice, () => put('f', ''));
    as(bob, () => refused(() => fs.unlinkSync('f')));
    as(bob, () => refused(() => fs.renameSync('f', 'g')));
    as(alice, () => fs.unlinkSync('f'));
  },
  'a set-group-ID directory hands down its group and its bit'() {
    fs.chownSync('.', 0, team);
    fs.chmodSync('.', 0o2777);
    as({ ...alice, groups: [team] }, () => {
      put('f', '');
      fs.mkdirSync('d');
    });
    equal([Number(stat('f').gid), Number(stat('d').gid), modeOf('d')], [team, team, 0o2755]);
  },
  'a file that is created read-only can be written through the descriptor that made it'() {
    as(alice, () => {
      const file = open('f', 'wx', 0o444);
      writeAt(file, 0, 'as git does');
      close(file);
      equal(text('f'), 'as git does');
      fails('EACCES', () => open('f', 'a'));
    });
  },
  "a descriptor keeps its opener's rights in another user's hands"() {
    const file = as(alice, () => open('f', 'w+', 0o600));
    as(bob, () => {
      writeAt(file, 0, 'handed over');
      fs.fsyncSync(file);
      equal(textAt(file), 'handed over');
    });
  },
  'two users write to one file through descriptors of their own'() {
    put('f', '....');
    fs.chmodSync('f', 0o666);
    const [hers, his] = [as(alice, () => open('f')), as(bob, () => open('f'))];
    as(alice, () => writeAt(hers, 0, 'aa'));
    as(bob, () => writeAt(his, 2, 'b'));
    as(alice, () => close(hers));
    as(bob, () => writeAt(his, 3, 'b'));
    as(bob, () => close(his));
    equal(text('f'), 'aabb');
  },
  "a write by another user clears a file's set-user-ID bit"() {
    put('f', '');
    fs.chmodSync('f', 0o4777);
    as(bob, () => fs.appendFileSync('f', 'changed'));
    equal([text('f'), modeOf('f')], ['changed', 0o777]);
  },
  'a user cannot give a file away, but may hand it to a group of theirs'() {
    as({ ...alice, groups: [team] }, () => {
      put('f', '');
      refused(() => fs.chownSync('f', bob.uid, -1));
      refused(() => fs.chownSync('f', -1, bob.gid));
      fs.chownSync('f', -1, team);
    });
    equal(Number(stat('f').gid), team);
  },
};

function amongUsers(body) {
  return ({ has }) => {
    fs.chmodSync('.', 0o777);
    if (process.getuid() !== 0) return fails('EPERM', () => as(bob, () => {}));
    // Without modes, nothing opens the directory to them.
    if (has.otherUsers && has.modes) return body();
    put('f', 'public');
    as(bob, () => fails('EACCES', () => text('f')));
  };
}

export default Object.fromEntries(Object.entries(cases).map(([name, body]) => [name, amongUsers(body)]));
