// Preloaded into each process of a mount. The file $FAULT says what is wrong with the daemons that start from now on.
const { existsSync, readFileSync } = require('node:fs');

const isDaemon = process.argv[1].endsWith('/daemon-main.js');
const fault = () => (existsSync(process.env.FAULT) ? readFileSync(process.env.FAULT, 'utf8') : '');

if (isDaemon && fault() === 'start') throw new Error('a broken install');
if (isDaemon && fault() === 'serving') {
  const { send } = process;
  process.send = (message, ...rest) => {
    if (message.kind === 'serving') setImmediate(() => process.emit('SIGUSR2'));
    return send.call(process, message, ...rest);
  };
}
if (isDaemon && fault() === 'keeper') {
  const { send } = process;
  process.send = (message, ...rest) =>
    message.kind === 'read' ? process.kill(process.ppid, 'SIGKILL') : send.call(process, message, ...rest);
}
if (isDaemon) {
  process.on('SIGUSR2', () => {
    throw new Error('a bug');
  });
}
