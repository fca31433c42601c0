// Preloaded into a daemon, this makes /proc/TID/status read as it does before Linux 6.4.
const fs = require('node:fs');

const withoutLine = (text) => (typeof text === 'string' ? text.replace(/\nKthread:\t\d/, '') : text);
for (const [holder, name] of [
  [Buffer.prototype, 'toString'],
  [fs, 'readFileSync'],
]) {
  const original = holder[name];
  holder[name] = function (...all) {
    return withoutLine(original.apply(this, all));
  };
}
require('node:module').syncBuiltinESMExports();
