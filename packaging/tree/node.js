// The Node that runs this build, which the packages carry.
import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';

/** What every system with glibc has, or has as a package of its compiler's. */
const SYSTEM_LIBRARY = /^(linux-vdso|ld-linux[\w-]*|ld64|lib(c|m|dl|rt|pthread|stdc\+\+|gcc_s|atomic))[.-]/;

/** Below Node's prefix: in the archives of nodejs.org, and in the packages that are made from them. */
const LICENCE_PLACES = [
  'LICENSE',
  'share/doc/node/LICENSE',
  'share/doc/nodejs/LICENSE',
  'share/doc/nodejs/copyright',
];

export const nodeLibraries = process.report.getReport().sharedObjects.map((path) => basename(path));

/** The text covers V8, OpenSSL and all else that is compiled in. */
export function nodeLicence() {
  return LICENCE_PLACES.map((place) => join(process.execPath, '../..', place))
    .filter((path) => existsSync(path))
    .map((path) => readFileSync(path, 'utf8'))
    .find((text) => text.includes('Node.js is licensed'));
}

/** A distribution's own Node is split into shared libraries, and would not start on another system. */
export function whyNodeCannotTravel() {
  const library = nodeLibraries.find((name) => !SYSTEM_LIBRARY.test(name));
  if (library !== undefined) return `${process.execPath} needs ${library}`;
  if (nodeLicence() === undefined) return `${process.execPath} came without its LICENSE file`;
  return undefined;
}
