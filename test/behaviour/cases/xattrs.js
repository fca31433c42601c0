import fs from 'node:fs';
import { users } from '../../support/commands.js';
import {
  getxattr,
  getxattrInto,
  listUserXattrs,
  listxattrInto,
  removexattr,
  setxattr,
  Xattr,
} from '../system-calls.js';
import { as, equal, fails, noise, put, sameBytes } from '../tools.js';

/** Each case starts with the file `f`, whose attribute user.a is "first". */
const cases = {
  'an extended attribute is set, replaced, listed and removed'() {
    setxattr('f', 'user.b', 'other');
    equal(getxattr('f', 'user.a').toString(), 'first');
    setxattr('f', 'user.a', '2nd');
    equal([getxattr('f', 'user.a').toString(), listUserXattrs('f')], ['2nd', ['user.a', 'user.b']]);
    removexattr('f', 'user.a');
    equal(listUserXattrs('f'), ['user.b']);
    fails('ENODATA', () => getxattr('f', 'user.a'));
    fails('ENODATA', () => removexattr('f', 'user.a'));
  },
  'an extended attribute may be empty or binary, and on a directory'() {
    for (const value of [Buffer.alloc(0), Buffer.alloc(3), noise(3001)]) {
      setxattr('.', 'user.größe', value);
      sameBytes(getxattr('.', 'user.größe'), value);
    }
  },
  'XATTR_CREATE and XATTR_REPLACE are honoured'() {
    fails('EEXIST', () => setxattr('f', 'user.a', 'x', Xattr.CREATE));
    fails('ENODATA', () => setxattr('f', 'user.b', 'x', Xattr.REPLACE));
    setxattr('f', 'user.b', 'made', Xattr.CREATE);
    setxattr('f', 'user.a', 'replaced', Xattr.REPLACE);
    equal(`${getxattr('f', 'user.a')} ${getxattr('f', 'user.b')}`, 'replaced made');
  },
  "an extended attribute's size can be asked for, and too little room is ERANGE"() {
    equal(getxattrInto('f', 'user.a', null, 0), 5);
    fails('ERANGE', () => getxattrInto('f', 'user.a', Buffer.alloc(4), 4));
    fails('ERANGE', () => listxattrInto('f', Buffer.alloc(2), 2));
  },
  'extended attributes stay with the file, not with its name'() {
    fs.renameSync('f', 'g');
    put('f', '');
    equal([listUserXattrs('f'), listUserXattrs('g')], [[], ['user.a']]);
  },
  "a user cannot read or set the extended attributes of another's private file"({ has }) {
    fs.chmodSync('f', has.root ? 0o600 : 0);
    const attempts = () => {
      fails('EACCES', () => getxattr('f', 'user.a'));
      fails('EACCES', () => setxattr('f', 'user.a', 'x'));
    };
    if (process.getuid() === 0) as(users.bob, attempts);
    else attempts();
  },
};

function withAnAttribute(body) {
  return ({ has }) => {
    put('f', '');
    const set = () => setxattr('f', 'user.a', 'first');
    if (!has.xattrs) return fails('ENOTSUP', set);
    set();
    body({ has });
  };
}

export default Object.fromEntries(Object.entries(cases).map(([name, body]) => [name, withAnAttribute(body)]));
