// The faults that the model injects. Most strike at a later message, so also inside another's recovery.
import { Status } from '../../src/protocol/status.ts';
import { LEASE } from './world.ts';

const OPERATIONS = [
  'SEQUENCE',
  'OPEN',
  'CLOSE',
  'WRITE',
  'READ',
  'COMMIT',
  'GETATTR',
  'GETFH',
  'RENAME',
  'REMOVE',
  'LOCK',
  'SETATTR',
  'DELEGRETURN',
];

function restart(world, loseUnstable) {
  world.sessionsLost++;
  // Both halves run at once, so that the next fault finds a server.
  void world.server.stop({ loseUnstable });
  void world.server.start();
}

function dataServerOf({ server: { dataServers } }, pick) {
  return dataServers[pick % dataServers.length];
}

/** For a server that hands out layouts. None of these may cost a byte or a lock either. */
export const layoutStrikes = {
  recallLayouts: (world, _passage, pick) =>
    world.server.faults.recallLayouts(undefined, ['file', 'file', 'fsid', 'all'][pick % 4]),
  revokeLayouts: (world) => world.server.faults.revoke('layouts'),
  dataServerPowerCut(world, _passage, pick) {
    void dataServerOf(world, pick).stop({ loseUnstable: true });
    void dataServerOf(world, pick).start();
  },
  loseDataServer(world, _passage, pick) {
    const lost = dataServerOf(world, pick);
    void lost.stop({ loseUnstable: true });
    if (pick % 5 > 0) world.clock.after((pick % 5) * LEASE, () => world.mounts.length > 0 && lost.start());
  },
  dataServerError(world, _passage, pick) {
    const status = [Status.IO, Status.DELAY, Status.SERVERFAULT, Status.STALE, Status.BAD_STATEID][pick % 5];
    dataServerOf(world, pick >> 4).faults.fail(
      ['READ', 'WRITE', 'WRITE_WITH_ADVICE', 'COMMIT'][pick % 4],
      status,
    );
  },
  refuseLayouts(world, _passage, pick) {
    const status = [Status.DELAY, Status.LAYOUTUNAVAILABLE, Status.RECALLCONFLICT][pick % 3];
    world.server.faults.fail(['LAYOUTGET', 'GETDEVICEINFO'][pick % 2], status, { times: 2 });
  },
  changeDevice(world, _passage, pick) {
    const changed = dataServerOf(world, pick);
    changed.endpoints = changed.endpoints.toReversed();
    world.server.faults.changeDevice(pick % 2 === 0).catch(() => {});
  },
  replaceDevice: (world) => void world.server.faults.replaceDevice().catch(() => {}),
};

/** None of these may cost a byte or a lock. */
export const strikes = {
  cut: (_world, passage) => passage.cut(),
  cutAll: (world) => world.server.faults.cutConnections(),
  restart: (world) => restart(world, false),
  powerCut: (world) => restart(world, true),
  dropSessions(world) {
    world.sessionsLost++;
    world.server.faults.dropSessions();
  },
  skewSlot(world, _passage, pick) {
    // The number of a replay is out of step too, so its first outcome is lost.
    world.sessionsLost++;
    world.server.faults.skewSlot(pick % 2, 5 + (pick % 7));
  },
  skewCallbackSlot: (world) => world.server.faults.skewCallbackSlot(),
  kill: (world, _passage, pick) => world.mounts[pick % 2]?.mortal?.kill([1, 20, 300][pick % 3]),
  recall: (world) => world.server.faults.recall(),
  delay: (world, _passage, pick) =>
    world.server.faults.fail(OPERATIONS[pick % OPERATIONS.length], Status.DELAY, { times: 2 }),
  short: (world, _passage, pick) =>
    world.server.faults.shorten(pick % 2 ? 'READ' : 'WRITE', 1 + (pick % 3000), { times: 3 }),
};

/** These take state away. */
export const losses = {
  expire: (world) => world.server.faults.expireLeases(),
  revokeAll: (world) => world.server.faults.revoke('all'),
};

export function partition(world, side, leases) {
  world.sessionsLost++;
  side.silentUntil = world.clock.now() + leases * LEASE;
}
