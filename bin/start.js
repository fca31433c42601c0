// Starts a command, or refuses a Node that is too old for it. An old Node must be able to load this
// directory, which is therefore CommonJS, and has no recent syntax.
const { engines } = require('../package.json');

const rank = (version) =>
  version.split('.').reduce((sum, part, at) => sum + parseInt(part, 10) / 1000 ** at, 0);

module.exports = (name, entry, failureStatus) => {
  const oldest = engines.node.replace('>=', '');
  if (rank(process.versions.node) >= rank(oldest)) return import(`../dist/cli/${entry}/main.js`);
  console.error(
    `${name}: ${process.execPath} is Node ${process.versions.node}; install Node ${oldest} or later`,
  );
  process.exitCode = failureStatus;
};
