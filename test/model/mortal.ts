// A mount whose daemon can be killed. It does for the model's kernel what the FUSE driver does with the journal:
// it commits before each reply, and gives a successor the calls that are unanswered.
import { constants } from 'node:fs';
import { Journal } from '../../src/restart/journal/journal.ts';
import { MountJournal } from '../../src/restart/mount-journal.ts';
import { MemoryArena } from '../restart/memory-arena.ts';

const AT_ONCE = ['forget', 'releasedir', 'unheard', 'remembers', 'outdatedPages', 'unflushedPaths'];
const OF_A_NAME = ['create', 'mkdir', 'mknod', 'symlink', 'unlink', 'rmdir', 'setxattr', 'removexattr'];
const memory = { couldAllocate: () => true, preferHugePages() {}, abandon() {} };

/** Once it is over, its timers and connections are silent, so none of its code runs again. */
class Life {
  over = false;
  connections = new Set();

  clock(clock) {
    return {
      now: () => clock.now(),
      after: (time, action) => clock.after(time, () => this.over || action()),
    };
  }

  dialer(dial) {
    return async (listener) => {
      const connection = await dial({
        message: (received) => this.over || listener.message(received),
        closed: (cause) => this.over || listener.closed(cause),
      });
      this.connections.add(connection);
      return connection;
    };
  }
}

export class MortalMount {
  arena = new MemoryArena();
  unanswered = new Map();
  nodes = new Map();
  requests = 0;
  fs = new Proxy({}, { get: (_, name) => this.member(name) });

  /** `connect(life, more)` puts the layers together, with `more` in their environment. */
  constructor(clock, connect) {
    this.clock = clock;
    this.connect = connect;
  }

  async start() {
    const records = new Journal(this.arena);
    records.load();
    records.heap.takeOver();
    const life = new Life();
    const journal = new MountJournal(records, { unanswered: new Set(this.unanswered.keys()), spared: [] });
    const layers = await this.connect(life, { journal, memory });
    this.daemon = { life, journal, ...layers };
    if (this.kernel) layers.fileSystem.attach(this.kernel);
    for (const request of this.unanswered.values()) this.serve(request);
  }

  /** What it has sent may still arrive, for a while. */
  kill(pause) {
    const { daemon } = this;
    if (!daemon) return;
    this.daemon = undefined;
    daemon.life.over = true;
    this.clock.after(pause * 1.5, () => {
      for (const connection of daemon.life.connections) connection.close();
    });
    this.clock.after(pause, () => void this.start());
  }

  member(name) {
    if (name === 'then') return undefined;
    if (name === 'attach') {
      return (kernel) => {
        this.kernel = kernel;
        this.daemon.fileSystem.attach(kernel);
      };
    }
    if (AT_ONCE.includes(name) && this.daemon) return this.daemon.fileSystem[name];
    return (...all) =>
      new Promise((resolve, reject) => {
        const request = { id: ++this.requests, name, all, resolve, reject };
        this.unanswered.set(request.id, request);
        if (this.daemon) this.serve(request);
      });
  }

  async serve({ id, name, all, resolve, reject }) {
    const { journal, fileSystem, life } = this.daemon;
    const { effects } = journal;
    if (OF_A_NAME.includes(name)) effects.begin(id, all[1], 0);
    if (name === 'link') effects.begin(id, all[2], 0);
    if (name === 'rename') effects.begin(id, all[1], all[3]);
    if (name === 'write' && all[3] & constants.O_APPEND) effects.begin(id, this.nodes.get(all[0]), 0, all[1]);
    const reply = (settle, outcome) => {
      if (life.over) return;
      journal.journal.commit();
      this.unanswered.delete(id);
      effects.end(id);
      settle(outcome);
    };
    try {
      const call = fileSystem[name](...all);
      // The kernel has its reply to a release at once.
      const result = name === 'release' ? undefined : await call;
      if (name === 'open' || name === 'create') {
        this.nodes.set(result.handle, result.node ?? all[1]);
        journal.handedOut(result.handle, id);
      }
      reply(resolve, result);
    } catch (error) {
      journal.reporting(this.nodes.get(all[0]));
      reply(reject, error);
    }
  }
}
