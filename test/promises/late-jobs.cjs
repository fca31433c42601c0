// Preloaded into the daemon. It counts the callbacks of koffi's poll whose promise jobs were still waiting
// when the event loop began a later turn, and prints the counts as the daemon ends.
const { performance } = require('node:perf_hooks');
const koffi = require('koffi');

const counts = { callbacks: 0, late: 0 };
/** It grows with each wait for events. A timer or an immediate would cure the stall that is looked for. */
const idleTime = () => performance.nodeTiming.idleTime;

const { poll } = koffi.node;
koffi.node.poll = (descriptor, events, listener) =>
  poll(descriptor, events, (...values) => {
    const before = idleTime();
    counts.callbacks++;
    void Promise.resolve().then(() => {
      if (idleTime() !== before) counts.late++;
    });
    listener(...values);
  });

process.on('exit', () => console.log(JSON.stringify(counts)));
