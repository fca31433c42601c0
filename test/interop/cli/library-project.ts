// The examples of docs/library.md as a strict TypeScript project of their own.
import { readFileSync, writeFileSync } from 'node:fs';
import { projectRoot } from '../../support/index.js';

/** Yields what the examples say that they print. */
export function writeExampleProject(directory: string, url: string): string {
  const page = readFileSync(`${projectRoot}/docs/library.md`, 'utf8');
  const program = [...page.matchAll(/^```ts\n(.*?)^```/gms)].map(([, block]) => block).join('\n');
  const mistakes = `export async function mistakes() {
    // @ts-expect-error
    await nfs.lock('file');
    // @ts-expect-error
    const data: string = await nfs.readFile('file');
  }`;
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    module: 'nodenext',
    target: 'es2022',
  };
  writeFileSync(`${directory}/main.ts`, `${program.replaceAll('nfs://nas/export', url)}\n${mistakes}`);
  writeFileSync(`${directory}/package.json`, '{ "type": "module" }');
  writeFileSync(`${directory}/tsconfig.json`, JSON.stringify({ compilerOptions, files: ['main.ts'] }));
  return [...program.matchAll(/\/\/ prints (.*)/g)].map(([, line]) => `${line}\n`).join('');
}
