// Runs a command on a real pseudo-terminal.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, writeSync } from 'node:fs';
import { ReadStream } from 'node:tty';
import koffi from 'koffi';
import { onCleanUp } from '../../../support/index.js';

const openpty = koffi
  .load('libutil.so.1')
  .func('int openpty(_Out_ int *, _Out_ int *, void *, void *, void *)');

export function onTerminal([program, ...words]: string[], { rows = 24, columns = 80 } = {}) {
  const [master, slave] = [[0], [0]];
  if (openpty(master, slave, null, null, new Uint16Array([rows, columns, 0, 0])) !== 0)
    throw new Error('there is no pseudo-terminal');
  const child = spawn(program, words, { stdio: [slave[0], slave[0], slave[0]] });
  closeSync(slave[0]);
  let output = '';
  // Reading fails with EIO once the command has ended.
  const stream = new ReadStream(master[0]).setEncoding('utf8').on('error', () => {});
  stream.on('data', (text) => {
    output += text;
  });
  onCleanUp(() => {
    child.kill('SIGKILL');
    stream.destroy();
  });
  return {
    output: () => output,
    type: (keys: string) => writeSync(master[0], keys),
    exited: once(child, 'exit'),
  };
}
