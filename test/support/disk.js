import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from './cleanup.js';
import { run } from './commands.js';

/** Mounts an empty ext4 disk of `size`, such as '16M', on a directory below a temporary one. */
export async function mountDisk(directory, size) {
  mkdirSync(directory, { recursive: true });
  await run(
    `truncate -s "$SIZE" "$IMAGE"; mkfs.ext4 -q -m 0 -b 4096 -I 256 -O ^has_journal "$IMAGE"
     mount -o loop "$IMAGE" "$DIRECTORY"; rmdir "$DIRECTORY/lost+found"`,
    { env: { SIZE: size, IMAGE: join(temporaryDirectory('disk'), 'image'), DIRECTORY: directory } },
  );
}

/** Makes a directory to export: on a disk of `diskSize`, with a disk of its own at each of `fileSystems`. */
export async function makeExportDirectory(directory, { diskSize, fileSystems = [] }) {
  mkdirSync(directory, { recursive: true });
  if (diskSize) await mountDisk(directory, diskSize);
  for (const name of fileSystems) await mountDisk(join(directory, name), '16M');
  return directory;
}
