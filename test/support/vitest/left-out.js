import { isRoot, testFiles, whyNoMounts } from './needs.js';

const inCi = !['', '0', 'false'].includes(process.env.CI ?? '');

/**
 * A reporter of the tests that did not run. It names those that this machine cannot run, which fails
 * `npm test` in CI. Any other skipped test fails the run, unless tests were picked by name.
 */
export default class LeftOut {
  onInit(vitest) {
    this.vitest = vitest;
  }

  onTestRunEnd(modules, _errors, outcome) {
    const picksByName = this.vitest.config.testNamePattern !== undefined;
    const skipped = picksByName ? [] : modules.flatMap((module) => [...module.children.allTests('skipped')]);
    const lacksRoot = (test) => !isRoot && test.tags.includes('root');
    const nameOf = (test) => `${test.module.relativeModuleId}: "${test.fullName}"`;

    // A hook that fails skips its tests, and has failed the run already.
    for (const test of outcome === 'passed' ? skipped.filter((test) => !lacksRoot(test)) : []) {
      console.error(`${nameOf(test)} was skipped, which counts as a failure`);
      process.exitCode = 1;
    }
    this.report('these tests: they need root', skipped.filter(lacksRoot).map(nameOf));
    const reason = this.runsOwn() && whyNoMounts();
    if (reason) this.report(`these files, which mount: ${reason}`, this.picked(testFiles().mount));
  }

  runsOwn() {
    return this.vitest.projects.some(({ name }) => name === 'own');
  }

  /** Those of `files` that the command line asks for. */
  picked(files) {
    // vitest has no public name for its file filters.
    const filters = this.vitest.filenamePattern ?? [''];
    const path = (file) => `${this.vitest.config.root}/${file}`;
    return files.filter((file) => filters.some((filter) => path(file).includes(filter.replace(/^\.\//, ''))));
  }

  report(what, names) {
    if (names.length === 0) return;
    console.error([`Left out ${what}`, ...names].join('\n  '));
    if (!inCi || !this.runsOwn()) return;
    console.error('CI is set, so that counts as a failure');
    process.exitCode = 1;
  }
}
