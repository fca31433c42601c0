// The file that nfs41-mount@.service reads. systemd's EnvironmentFile would take a byte-order mark
// for part of the first name and drop that line without a word, so the command reads it itself.
import { closeSync, openSync, readSync } from 'node:fs';
import { messageOf } from '../../base/log.ts';
import { UsageError } from '../usage-error.ts';
import { settingValue } from './settings-value.ts';

export interface UnitSettings {
  readonly what: string;
  readonly options: string;
}

const LARGEST_FILE = 64 * 1024;

export function readSettings(path: string): UnitSettings {
  const bytes = Buffer.alloc(LARGEST_FILE + 1);
  let length = 0;
  try {
    const descriptor = openSync(path, 'r');
    try {
      // A pipe gives only what has been written so far.
      for (let count = 1; count > 0 && length < bytes.length; length += count) {
        count = readSync(descriptor, bytes.subarray(length));
      }
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    const cause = messageOf(error).replace(/^\w+: |, \w+( '.*)?$/gs, '');
    throw new UsageError(
      `cannot read ${path}: ${cause}`,
      'it must be a file with a line WHAT=SERVER:/EXPORT',
    );
  }
  if (length > LARGEST_FILE)
    throw new UsageError(`${path} is over 64 KiB`, 'it should hold WHAT= and OPTIONS= only');
  return parseSettings(path, bytes.subarray(0, length));
}

export function parseSettings(path: string, bytes: Buffer): UnitSettings {
  const values = new Map<string, string>();
  decode(bytes)
    .split(/\r\n|\r|\n/)
    .forEach((untrimmed, index) => {
      const line = untrimmed.trim();
      if (line === '' || /^[#;]/.test(line)) return;
      const place = `${path}, line ${index + 1}`;
      const [, name, value = ''] = /^(?:export\s+)?(\w+)\s*=(.*)$/s.exec(line) ?? [];
      const key = name?.toUpperCase();
      if (line.includes('\ufffd'))
        throw new UsageError(`${place}: the text is not UTF-8`, 'save the file as UTF-8');
      if (key !== 'WHAT' && key !== 'OPTIONS') {
        throw new UsageError(
          `${place}: ${line} is not a setting`,
          'write WHAT=SERVER:/EXPORT or OPTIONS=A,B',
        );
      }
      if (values.has(key))
        throw new UsageError(`${place}: ${key} is set a second time`, 'keep one of the lines');
      values.set(key, settingValue(place, key, value));
    });
  const what = values.get('WHAT');
  if (!what) throw new UsageError(`${path} does not say what to mount`, 'add a line WHAT=SERVER:/EXPORT');
  return { what, options: values.get('OPTIONS') ?? '' };
}

/** UTF-8, or UTF-16 where a byte-order mark or the zero byte of a first ASCII letter shows it. */
function decode(bytes: Buffer): string {
  if (bytes[0] === 0xff || bytes[1] === 0) return new TextDecoder('utf-16le').decode(bytes);
  if (bytes[0] === 0xfe || bytes[0] === 0) return new TextDecoder('utf-16be').decode(bytes);
  return new TextDecoder().decode(bytes);
}
