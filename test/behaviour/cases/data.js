import { ok } from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import * as sys from '../system-calls.js';
import {
  close,
  equal,
  fails,
  GiB,
  holds,
  KiB,
  MiB,
  noise,
  open,
  put,
  readAt,
  sameBytes,
  scaled,
  sizeOf,
  text,
  textAt,
  writeAt,
} from '../tools.js';
import { without } from '../without.js';

const { O_CREAT, O_RDWR, O_DIRECT, O_SYNC, O_DSYNC } = fs.constants;

export default {
  'files of every size around a page and a transfer read back as written'({ has }) {
    const large = scaled(has, MiB);
    for (const size of [0, 1, 4095, 4096, 4097, 65_537, large - 1, large, 2 * large + 3]) {
      put(`f${size}`, noise(size, size));
      equal(sizeOf(`f${size}`), size);
      holds(`f${size}`, noise(size, size));
    }
  },
  'a read is short at the end of the file and empty beyond it'() {
    put('f', 'abcdef');
    const file = open('f', 'r');
    equal([textAt(file, 4), textAt(file, 6), textAt(file, 5 * GiB)], ['ef', '', '']);
  },
  'a write in the middle of a file opened write-only keeps the bytes around it'() {
    const bytes = noise(300 * KiB);
    put('f', bytes);
    const file = open('f', fs.constants.O_WRONLY);
    for (const position of [5, 4090, 131_070, 200_001]) {
      writeAt(file, position, 'changed bytes');
      bytes.write('changed bytes', position);
    }
    close(file);
    holds('f', bytes);
  },
  'a write beyond the end leaves zeros before it'() {
    const file = open('f', 'w+');
    writeAt(file, 0, 'a');
    writeAt(file, 300_000, 'z');
    const expected = Buffer.concat([Buffer.from('a'), Buffer.alloc(299_999), Buffer.from('z')]);
    sameBytes(readAt(file, 0, MiB), expected);
    close(file);
    holds('f', expected);
  },
  'data beyond 5 GiB of a sparse file reads back'() {
    const file = open('f', 'w+');
    writeAt(file, 4 * GiB - 2, 'across');
    writeAt(file, 5 * GiB + 1, 'beyond');
    close(file);
    const again = open('f', 'r');
    equal(sizeOf('f'), 5 * GiB + 7);
    equal(readAt(again, 4 * GiB - 3, 8).toString(), '\0across\0');
    equal(textAt(again, 5 * GiB), '\0beyond');
    sameBytes(readAt(again, GiB, 16), Buffer.alloc(16));
  },
  'what one descriptor writes, another reads at once, and stat counts'() {
    const [writer, reader] = [open('f', 'w'), open('f', 'r')];
    writeAt(writer, 0, 'first');
    equal([textAt(reader), sizeOf('f')], ['first', 5]);
    writeAt(writer, 3, 'e again');
    equal(
      [textAt(reader), fs.fstatSync(reader).size, sys.lseek(reader, 0, sys.Seek.END)],
      ['fire again', 10, 10],
    );
  },
  'appends from several descriptors land at the end in order'() {
    put('f', '0');
    const files = [open('f', 'a'), open('f', 'a')];
    for (let turn = 1; turn < 7; turn++) fs.writeSync(files[turn % 2], String(turn));
    writeAt(open('f'), 7, '7');
    fs.writeSync(files[0], '8');
    equal(text('f'), '012345678');
  },
  'an append after a truncation lands at the new end'() {
    const file = open('f', 'a');
    fs.writeSync(file, 'a long line');
    sys.truncate('f', 2);
    fs.writeSync(file, 'b');
    equal(text('f'), 'a b');
  },
  'thousands of small writes make one file'() {
    const bytes = noise(2000 * 37);
    const file = open('f', 'w');
    for (let at = 0; at < bytes.length; at += 37) fs.writeSync(file, bytes, at, 37);
    close(file);
    holds('f', bytes);
  },
  'bytes that a truncation cut off do not come back when the file grows'() {
    const file = open('f', 'w+');
    writeAt(file, 0, noise(200 * KiB));
    fs.ftruncateSync(file, 100);
    fs.ftruncateSync(file, 150 * KiB);
    const expected = Buffer.concat([noise(100), Buffer.alloc(150 * KiB - 100)]);
    sameBytes(readAt(file, 0, MiB), expected);
    close(file);
    holds('f', expected);
  },
  'O_TRUNC empties a file, also of what another descriptor has just written'() {
    const earlier = open('f', 'w+');
    writeAt(earlier, 0, 'old content');
    put('f', 'new');
    equal(textAt(earlier), 'new');
    close(earlier);
    equal(text('f'), 'new');
  },
  'a seeded run of writes, truncations, syncs and reopenings matches a model'({ has }) {
    const dice = noise(4 * 3 * 150, 7);
    let throws = 0;
    const below = (limit) => dice.readUInt32LE(4 * throws++) % limit;
    let model = Buffer.alloc(0);
    const resize = (size) => {
      model = Buffer.concat([model], size);
    };
    let file = open('f', 'w+');
    for (let step = 0; step < 150; step++) {
      const [choice, position, length] = [
        below(12),
        below(scaled(has, 1200 * KiB)),
        1 + below(step % 3 ? 5000 : scaled(has, 200 * KiB)),
      ];
      if (choice < 5) {
        const bytes = noise(length, step);
        writeAt(file, position, bytes);
        if (position + length > model.length) resize(position + length);
        bytes.copy(model, position);
      } else if (choice < 9) {
        sameBytes(readAt(file, position, length), model.subarray(position, position + length));
      } else if (choice === 9) {
        fs.ftruncateSync(file, position);
        resize(position);
      } else if (choice === 10) {
        fs.fsyncSync(file);
      } else {
        close(file);
        file = open('f');
      }
      equal(fs.fstatSync(file).size, model.length);
    }
    close(file);
    holds('f', model);
  },
  'O_SYNC and O_DSYNC writes read back, and files and directories can be synced'() {
    for (const flag of [O_SYNC, O_DSYNC]) {
      const file = open(`f${flag}`, O_CREAT | O_RDWR | flag);
      writeAt(file, 0, 'stable');
      fs.fdatasyncSync(file);
      equal(text(`f${flag}`), 'stable');
      fs.fsyncSync(open(`f${flag}`, 'r'));
    }
    fs.fsyncSync(open('.', 'r'));
  },
  'O_DIRECT and buffered descriptors see each other'() {
    const buffered = open('f', 'w+');
    writeAt(buffered, 0, noise(64 * KiB, 1));
    const direct = open('f', O_RDWR | O_DIRECT);
    const memory = sys.map(-1, 128 * KiB);
    equal(sys.readToAddress(direct, memory.address, 128 * KiB, 0), 64 * KiB);
    sameBytes(memory.read(0, 64 * KiB), noise(64 * KiB, 1));
    memory.write(0, noise(128 * KiB, 2));
    equal(sys.writeFromAddress(direct, memory.address, 128 * KiB, 4096), 128 * KiB);
    memory.unmap();
    sameBytes(readAt(buffered, 0, MiB), Buffer.concat([noise(4096, 1), noise(128 * KiB, 2)]));
  },
  'a shared mapping and read and write see each other'() {
    put('f', noise(10_000));
    const file = open('f');
    const memory = sys.map(file, 10_000);
    try {
      sameBytes(memory.read(0, 10_000), noise(10_000));
      memory.write(4094, 'mapped');
      memory.sync();
      equal(readAt(file, 4094, 6).toString(), 'mapped');
      writeAt(file, 9000, 'written');
      equal(memory.read(9000, 7).toString(), 'written');
    } finally {
      memory.unmap();
    }
    equal(sizeOf('f'), 10_000);
  },
  'a mapping can be written after its descriptor is closed'() {
    put('f', '..........');
    const file = open('f');
    const memory = sys.map(file, 10);
    close(file);
    memory.write(2, 'late');
    memory.unmap();
    equal(text('f'), '..late....');
  },
  'a private mapping leaves the file alone'() {
    put('f', 'original');
    const memory = sys.map(open('f', 'r'), 8, { shared: false });
    memory.write(0, 'O');
    const seen = memory.read(0, 8).toString();
    memory.unmap();
    equal([seen, text('f')], ['Original', 'original']);
  },
  'programs and scripts run from the mount, but only with an execute bit'({ has }) {
    fs.copyFileSync('/bin/echo', 'echo');
    put('script', '#!/bin/sh\n./echo "$1"\n', { mode: 0o755 });
    equal(execFileSync('./script', ['hello'], { encoding: 'utf8' }), 'hello\n');
    if (!has.modes) return without.modes();
    fs.chmodSync('echo', 0o644);
    fails('EACCES', () => execFileSync('./echo'));
  },
  'copy_file_range copies unsynced bytes over cached ones'() {
    const [from, to] = [open('from', 'w+'), open('to', 'w+')];
    writeAt(from, 0, noise(300_000, 1));
    writeAt(to, 0, noise(5000, 2));
    readAt(to, 0, 5000);
    for (let done = 0; done < 299_990; ) {
      const copied = sys.copyRange(from, 10 + done, to, 1000 + done, MiB);
      ok(copied > 0);
      done += copied;
    }
    equal(sys.copyRange(from, 300_000, to, 0, 10), 0);
    const expected = Buffer.concat([noise(1000, 2), noise(300_000, 1).subarray(10)]);
    sameBytes(readAt(to, 0, MiB), expected);
    close(to);
    holds('to', expected);
  },
  'fallocate grows a file with zeros, and never shrinks it'({ has }) {
    const file = open('f', 'w+');
    writeAt(file, 0, 'kept');
    if (!has.allocate) return fails('ENOTSUP', () => sys.fallocate(file, 0, 0, MiB));
    sys.fallocate(file, 0, 0, MiB);
    sys.fallocate(file, 0, 0, 10);
    equal(sizeOf('f'), MiB);
    holds('f', Buffer.concat([Buffer.from('kept')], MiB));
  },
  'a punched hole reads as zeros and keeps the size'({ has }) {
    const bytes = noise(300_000);
    const file = open('f', 'w+');
    writeAt(file, 0, bytes);
    const punch = (position, length) => sys.fallocate(file, sys.Allocate.PUNCH_HOLE, position, length);
    if (!has.allocate) return fails('ENOTSUP', () => punch(1000, 200_000));
    punch(1000, 200_000);
    punch(290_000, MiB);
    sameBytes(readAt(file, 0, MiB), bytes.fill(0, 1000, 201_000).fill(0, 290_000));
    close(file);
    holds('f', bytes);
  },
  'SEEK_HOLE and SEEK_DATA never skip data, even before it is synced'({ has }) {
    const [file, unit] = [open('f', 'w+'), scaled(has, MiB)];
    writeAt(file, 0, noise(unit));
    writeAt(file, 8 * unit, noise(unit));
    const found = [sys.lseek(file, 0, sys.Seek.HOLE), sys.lseek(file, 4 * unit, sys.Seek.DATA)];
    equal(found, has.holes ? [unit, 8 * unit] : [9 * unit, 4 * unit]);
    equal([sys.lseek(file, 5, sys.Seek.DATA), sys.lseek(file, 8 * unit, sys.Seek.HOLE)], [5, 9 * unit]);
    fails('ENXIO', () => sys.lseek(file, 9 * unit, sys.Seek.DATA));
    fails('ENXIO', () => sys.lseek(file, 10 * unit, sys.Seek.HOLE));
  },
  async 'many files are written and read at the same time'({ has }) {
    const size = scaled(has, 70_000);
    const roundTrip = async (seed) => {
      await fs.promises.writeFile(`f${seed}`, noise(size + seed, seed));
      sameBytes(await fs.promises.readFile(`f${seed}`), noise(size + seed, seed));
    };
    await Promise.all(Array.from({ length: 24 }, (_, seed) => roundTrip(seed)));
  },
};
