// Starts a command, or says why it cannot start. An old Node must be able to load this
// directory, which is therefore CommonJS, and has no recent syntax.
const { engines } = require('../package.json');

const rank = (version) =>
  version.split('.').reduce((sum, part, at) => sum + parseInt(part, 10) / 1000 ** at, 0);

module.exports = (name, entry, failureStatus) => {
  const fail = (line) => {
    console.error(`${name}: ${line}`);
    process.exitCode = failureStatus;
  };
  const oldest = engines.node.replace('>=', '');
  if (rank(process.versions.node) < rank(oldest)) {
    return fail(`${process.execPath} is Node ${process.versions.node}; install Node ${oldest} or later`);
  }
  return import(`../dist/cli/${entry}/main.js`).catch((error) => {
    if (error.code !== 'ERR_MODULE_NOT_FOUND') throw error;
    fail(
      `the build or the npm packages are missing; run npm ci in ${require('node:path').dirname(__dirname)}`,
    );
  });
};
