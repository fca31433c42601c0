// The harness: plain JavaScript, so that benchmarks and the guest can run it. See docs/testing.md.
export { cleanUp, onCleanUp, temporaryDirectory } from './cleanup.js';
export { quote, run, start, users } from './commands.js';
export { mountDisk } from './disk.js';
export { ownerDomain, startGanesha } from './ganesha.js';
export { guest, mountWithKernel, startKnfsd } from './guest/guest.js';
export { drivers, isMounted, mount } from './mount.js';
export { freePort, isListening } from './ports.js';
export { bin, projectRoot } from './project.js';
export { flipBit, startProxy } from './proxy.js';
export { startRealm } from './realm.js';
export { startReferenceServer } from './reference-server.js';
export { startStripedServer } from './striped-server.js';
export { waitFor } from './wait.js';
