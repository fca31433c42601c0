import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from './cleanup.js';
import { run } from './commands.js';

/** Mounts an empty ext4 disk of `size`, such as '16M', on a folder below a temporary one. */
export async function mountDisk(folder, size) {
  mkdirSync(folder, { recursive: true });
  await run(
    `truncate -s "$SIZE" "$IMAGE"; mkfs.ext4 -q -m 0 -b 4096 -I 256 -O ^has_journal "$IMAGE"
     mount -o loop "$IMAGE" "$FOLDER"; rmdir "$FOLDER/lost+found"`,
    { env: { SIZE: size, IMAGE: join(temporaryFolder('disk'), 'image'), FOLDER: folder } },
  );
}

/** Makes a folder to export: on a disk of `diskSize`, with a disk of its own at each of `fileSystems`. */
export async function makeExportFolder(folder, { diskSize, fileSystems = [] }) {
  mkdirSync(folder, { recursive: true });
  if (diskSize) await mountDisk(folder, diskSize);
  for (const name of fileSystems) await mountDisk(join(folder, name), '16M');
  return folder;
}
