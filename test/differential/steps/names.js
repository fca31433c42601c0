// Steps on names, modes and owners. A mount may cache those, so each changes only its own tree, where all its
// results must be right. The other mount visits with the calls that must ask the server: listing and opening.
import { readdirSync, statSync } from 'node:fs';
import { someData } from '../random.js';
import { TEAM, USERS } from '../rig.js';

const FILE_MODES = ['666', '666', '664', '644', '640', '600', '444', '222', '755', '6777'];
const SET_ID = 0o6000;
const DIRECTORY_MODES = ['777', '777', '777', '1777', '2777', '770', '755', '711', '700'];

function someCall(random, side) {
  const directory = () => `${side.name}/${random.pick(['d', 'd', 'e', 'd/d'])}`;
  const name = (...names) =>
    side.path(`${random.chance(0.5) ? side.name : directory()}/${random.pick(names)}`);
  const file = () => name('f', 'f', 'g');
  const anything = () => random.pick([file(), file(), name('l'), side.path(directory())]);
  const put = (flags) => [
    'put',
    file(),
    `O_WRONLY|${flags}`,
    random.pick(FILE_MODES),
    someData(random, 1 + random.below(9000)),
  ];
  const { alice, bob } = USERS;
  return random.pick([
    put('O_CREAT|O_EXCL'),
    put('O_CREAT|O_TRUNC'),
    put('O_CREAT|O_APPEND'),
    put('O_CREAT'),
    ['get', name('f', 'g', 'l'), random.pick(['O_RDONLY', 'O_RDONLY', 'O_RDWR', 'O_RDONLY|O_TRUNC'])],
    ['truncate', file(), random.below(9000)],
    ['lstat', anything()],
    ['lstat', anything()],
    ['list', side.path(random.pick([side.name, directory()]))],
    ['access', anything(), random.pick(['R_OK', 'W_OK', 'X_OK'])],
    ['mkdir', side.path(directory()), random.pick(DIRECTORY_MODES)],
    ['mkdir', side.path(directory()), random.pick(DIRECTORY_MODES)],
    ['rmdir', side.path(directory())],
    ['unlink', name('f', 'g', 'l')],
    ['rename', file(), file()],
    ['rename', side.path(directory()), side.path(directory())],
    ['link', file(), file()],
    random.pick([
      ['symlink', random.pick(['f', 'g']), name('l')],
      ['readlink', name('l')],
    ]),
    ['chmod', file(), random.pick(FILE_MODES)],
    ['chmod', side.path(directory()), random.pick(DIRECTORY_MODES)],
    [
      'chown',
      random.pick([file(), side.path(directory())]),
      ...random.pick([
        [alice.uid, -1],
        [bob.uid, TEAM],
        [-1, TEAM],
      ]),
    ],
  ]);
}

/** Servers differ in who may make a link (fs.protected_hardlinks), and in whether truncating clears set-ID bits. */
function isServerPolicy([name, path, flags]) {
  if (name === 'link') return true;
  const truncates = name === 'truncate' || String(flags).includes('O_TRUNC');
  return truncates && (statSync(path.local, { throwIfNoEntry: false })?.mode & SET_ID) > 0;
}

async function visit(compare, actor, path) {
  const directory = actor.side.path(path);
  await compare.both(actor, 'list', directory);
  for (const entry of readdirSync(directory.local, { withFileTypes: true })) {
    const below = `${path}/${entry.name}`;
    if (entry.isDirectory()) await visit(compare, actor, below);
    if (entry.isFile()) await compare.both(actor, 'get', actor.side.path(below), 'O_RDONLY');
  }
}

export const nameSteps = {
  async names({ actor: { side }, random, compare }) {
    compare.subject = `${side.name}/`;
    for (let left = 6; left > 0; left--) {
      const call = someCall(random, side);
      await compare.both(isServerPolicy(call) ? side.root : random.pick(side.actors), ...call);
    }
  },

  async visit({ actor: { side }, compare }) {
    compare.subject = `${side.other.name}/`;
    await visit(compare, side.root, side.other.name);
  },
};
