import { constants, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inWorld } from '../../model/world.ts';

export const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL } = constants;
export const NEW_FILE = O_RDWR | O_CREAT | O_EXCL;
export const ALWAYS = { times: Infinity };

/** A test of two mounts, `a` and `b`, of a server with these options, on which `f` holds "old". */
export const on =
  (server, scenario, setup = {}) =>
  () =>
    inWorld({ server, ...setup }, (world) => {
      const path = (name) => join(world.directory, name);
      writeFileSync(path('f'), 'old');
      const [a, b] = world.mounts.map(({ kernel }) => kernel);
      const status = async () => JSON.parse(String(await a.fs.getxattr(a.caller, 1, 'system.nfs41.status')));
      const logged = (text) => world.lines.filter((line) => line.includes(' A: ') && line.includes(text));
      const stored = (name = 'f') => readFileSync(path(name), 'utf8');
      return scenario({ ...world, a, b, faults: world.server.faults, path, stored, status, logged });
    });

export const quirks = (...names) => ({ quirks: names });
