// Programs that check each of their own calls: `node workers.js KIND STOP_FILE [NAME]`. Each works until the stop
// file exists, and then prints its rounds and its longest call.
import assert from 'node:assert/strict';
import * as fs from 'node:fs';

export const recordOf = (round) => `${String(round).padStart(9, '0')} ${'x'.repeat(round % 190)}\n`;
const failsWith = (code, call) => assert.throws(call, { code });

const kinds = {
  /** A change that ran twice, or never, makes the next one fail. */
  names(name) {
    fs.mkdirSync(name);
    return (round) => {
      const [directory, file, moved] = [`${name}/d${round}`, `${name}/d${round}/f`, `${name}/g${round}`];
      fs.mkdirSync(directory);
      const descriptor = fs.openSync(file, 'wx+', 0o444);
      fs.writeSync(descriptor, `${round}`);
      failsWith('EEXIST', () => fs.openSync(file, 'wx'));
      fs.renameSync(file, moved);
      fs.linkSync(moved, file);
      fs.symlinkSync(moved, `${file}s`);
      for (const each of [`${file}s`, file, moved]) fs.unlinkSync(each);
      assert.equal(fs.fstatSync(descriptor).size, `${round}`.length);
      fs.closeSync(descriptor);
      // The silly name of `file` goes only after the close.
      fs.rmdirSync(directory);
    };
  },
  /** It never syncs, and closes only in the end. */
  append(name) {
    const descriptor = fs.openSync(name, 'a');
    const pause = new Int32Array(new SharedArrayBuffer(4));
    process.on('exit', () => fs.closeSync(descriptor));
    return (round) => {
      assert.equal(fs.writeSync(descriptor, recordOf(round)), recordOf(round).length);
      if (round % 8 === 0) Atomics.wait(pause, 0, 0, 2);
    };
  },
};

if (process.argv[1] === new URL(import.meta.url).pathname) {
  const [kind, stopFile, name = kind] = process.argv.slice(2);
  const step = kinds[kind](name);
  let [rounds, longest] = [0, 0];
  console.log('working');
  for (; rounds === 0 || !fs.existsSync(stopFile); rounds++) {
    const start = performance.now();
    step(rounds);
    longest = Math.max(longest, performance.now() - start);
  }
  console.log(JSON.stringify({ rounds, longest: Math.round(longest) }));
}
