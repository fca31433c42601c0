// What Debian 12 lacks, from conda-forge: other releases of Node, and newer kernel headers.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './commands.js';

const cache = process.env.CONDA_CACHE ?? '/var/cache/nfs-conda';

/** Installs a package into a prefix of its own, unless an earlier run has. */
export async function installFromConda(name, version) {
  const prefix = join(cache, `${name}-${version}`);
  mkdirSync(cache, { recursive: true });
  await run(
    `exec 9>"$PLACE.lock"; flock 9
     [ ! -e "$PLACE/complete" ] || exit 0
     command -v micromamba >/dev/null || { echo 'micromamba is missing; put it on the PATH' >&2; exit 1; }
     rm -rf "$PLACE"
     micromamba create --quiet --yes --prefix "$PLACE" --override-channels --channel conda-forge "$PACKAGE"
     touch "$PLACE/complete"`,
    { env: { PLACE: prefix, PACKAGE: `${name}=${version}` } },
  );
  return prefix;
}

/** `version` is such as 24 or '20.9'. `env` puts it first on the PATH. */
export async function installNode(version) {
  const prefix = await installFromConda('nodejs', version);
  return { path: join(prefix, 'bin/node'), env: { PATH: `${prefix}/bin:${process.env.PATH}` } };
}
