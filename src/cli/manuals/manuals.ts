// The manuals: what each command says of itself, and what only a manual has room for.
import type { Command } from 'commander';
import { OPTION_TABLE } from '../options/table.ts';
import { commandNames, manualSection, packageVersion } from '../package-files.ts';
import { EXIT_STATUSES } from './exit-statuses.ts';
import { entry, manualOf, roff, type Section } from './roff.ts';

const MOUNT_SECTIONS: readonly Section[] = [
  {
    title: 'MOUNT OPTIONS',
    lines: OPTION_TABLE.flatMap(({ title, rows }) => [
      `.SS "${title}"`,
      ...rows.flatMap(({ forms, description }) =>
        entry(forms.map((form) => `\`${form}\``).join(', '), description),
      ),
    ]),
  },
  {
    title: 'FILES',
    lines: [
      ...entry(
        '/etc/fstab',
        'Use the type `nfs41`, and always the option `_netdev`, as in `nas:/data /srv/data nfs41 _netdev 0 0`. The type `fuse.nfs41` works too. That is the one that the kernel shows, so tools that select mounts by type need it, as in `findmnt -t fuse.nfs41`.',
      ),
      ...entry(
        '/etc/nfs41/INSTANCE.conf',
        'The lines `WHAT=SERVER:/EXPORT` and `OPTIONS=...` for `nfs41-mount@INSTANCE.service`, where INSTANCE is what `systemd-escape --path` makes of the mount point. The user unit reads ~/.config/nfs41/INSTANCE.conf.',
      ),
    ],
  },
  {
    title: 'SIGNALS',
    lines: entry(
      '`SIGTERM`, `SIGINT`, `SIGHUP`',
      'The daemon unmounts, even with files open, flushes what was written, ends its session and exits. If data could not be flushed, it logs the files and exits with 32.',
    ),
  },
];

export function manual(command: Command): string {
  const name = command.name();
  const others = commandNames()
    .filter((other) => other !== name)
    .map((other) => `${other}(${manualSection(other)})`);
  const statuses = (EXIT_STATUSES[name] ?? []).flatMap(([status, meaning]) =>
    entry(`\`${status}\``, meaning),
  );
  const own = [...(name === 'nfs41-mount' ? MOUNT_SECTIONS : []), { title: 'EXIT STATUS', lines: statuses }];
  const related = roff([...others, 'mount(8)', 'nfs(5)'].join(', '));
  return manualOf(command, packageVersion(), own, { title: 'SEE ALSO', lines: [related] });
}
