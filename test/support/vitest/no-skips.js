/** A reporter that fails the run when a test did not run, unless tests were picked by name. */
export default class NoSkips {
  onInit(vitest) {
    this.picksByName = vitest.config.testNamePattern !== undefined;
  }

  onTestRunEnd(modules, _errors, outcome) {
    if (this.picksByName || outcome !== 'passed') return;
    for (const module of modules) {
      for (const test of module.children.allTests('skipped')) {
        console.error(`${module.moduleId}: "${test.fullName}" was skipped, which counts as a failure`);
        process.exitCode = 1;
      }
    }
  }
}
