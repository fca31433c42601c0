// Other releases of Node than the one that runs the tests, from conda-forge.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './commands.js';

const cache = process.env.NODES_CACHE ?? '/var/cache/nfs-nodes';

/** Installs `version`, such as 24 or '20.9', unless an earlier run has. `env` puts it first on the PATH. */
export async function installNode(version) {
  const prefix = join(cache, String(version));
  mkdirSync(cache, { recursive: true });
  await run(
    `exec 9>"$PLACE.lock"; flock 9
     [ ! -e "$PLACE/complete" ] || exit 0
     command -v micromamba >/dev/null || { echo 'micromamba is missing; put it on the PATH' >&2; exit 1; }
     rm -rf "$PLACE"
     micromamba create --quiet --yes --prefix "$PLACE" --override-channels --channel conda-forge "nodejs=$VERSION"
     touch "$PLACE/complete"`,
    { env: { PLACE: prefix, VERSION: version } },
  );
  return { path: join(prefix, 'bin/node'), env: { PATH: `${prefix}/bin:${process.env.PATH}` } };
}
