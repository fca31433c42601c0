// Makes directories of the reference server referrals, as RFC 8881 section 11.12 describes them.
import { mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { attributeMask, hasAttribute } from '../../src/protocol/attributes.ts';
import { NfsError, Status } from '../../src/protocol/status.ts';

const ALWAYS = { times: Infinity };
const ASK_FSID = attributeMask('fsid');

/** Yields `refer(path, ...targets)`. A target is `SERVER:/PATH`, and `refer(path, null)` makes a plain directory again. */
export function referring(server, directory) {
  const targets = new Map();
  const { faults } = server;
  const when = (_, { current }) => current !== undefined && targets.has(current.file.stat().ino);
  for (const opName of ['GETFH', 'ACCESS', 'LOOKUP']) faults.fail(opName, Status.MOVED, { ...ALWAYS, when });
  faults.intercept(
    'GETATTR',
    async (mask, run, { file }) => {
      if (!hasAttribute(mask, 'fsLocations')) throw new NfsError(Status.MOVED);
      const locations = targets.get(file.stat().ino).map((target) => {
        const [, name, path] = /^(.*):\/(.*)$/s.exec(target);
        return { servers: [name], path: path.split('/').filter(Boolean) };
      });
      return { ...(await run(ASK_FSID)), fsLocations: { root: [], locations } };
    },
    { ...ALWAYS, when },
  );
  const hide = (entry) =>
    targets.has(entry.attributes.fileid) ? { ...entry, attributes: { rdattrError: Status.MOVED } } : entry;
  faults.intercept(
    'READDIR',
    (_, run) => run().then((page) => ({ ...page, entries: page.entries.map(hide) })),
    ALWAYS,
  );
  return (path, ...to) => {
    mkdirSync(join(directory, path), { recursive: true });
    const { ino } = statSync(join(directory, path), { bigint: true });
    if (to[0] === null) targets.delete(ino);
    else targets.set(ino, to);
  };
}
