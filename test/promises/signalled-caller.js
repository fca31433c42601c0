// Makes one system call while it handles SIGUSR2, again after each EINTR, and prints every outcome.
import fs from 'node:fs';
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

const libc = koffi.load(null);
const close = libc.func('int close(int)');
const mkdir = libc.func('int mkdir(const char *, int)');
const write = libc.func('long write(int, const char *, size_t)');
const { O_APPEND, O_SYNC, O_WRONLY } = fs.constants;

/** The calls go through the C library, since Node hides EINTR. */
function checked(result) {
  if (result < 0) throw { code: getSystemErrorName(-koffi.errno()) };
}

const calls = {
  mkdir: (name) => () => checked(mkdir(name, 0o755)),
  append(name) {
    const file = fs.openSync(name, O_WRONLY | O_APPEND | O_SYNC);
    return () => checked(write(file, 'line\n', 5));
  },
  close(name) {
    const file = fs.openSync(name, 'w');
    fs.writeSync(file, 'line\n');
    return () => checked(close(file));
  },
};

process.on('SIGUSR2', () => {});
const call = calls[process.argv[2]](process.argv[3]);
for (let outcome = 'EINTR'; outcome === 'EINTR'; ) {
  try {
    call();
    outcome = 'done';
  } catch (error) {
    outcome = error.code;
  }
  fs.writeSync(1, `${outcome}\n`);
}
