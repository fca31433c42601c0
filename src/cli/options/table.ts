// Every option of nfs(5) and mount(8), and our own: honoured, without effect, or refused.
import { HONOURED } from './honoured.ts';
import { type OptionGroup, row } from './option.ts';

const WITHOUT_EFFECT: OptionGroup = {
  title: 'Accepted without effect',
  treatment: 'without effect',
  rows: [
    row(
      'defaults auto noauto nofail _netdev user[=NAME] nouser users owner group comment=TEXT x-* X-*',
      'These are for mount(8) and systemd, which act on them in `fstab`. A line there needs `_netdev`.',
    ),
    row(
      'atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime lazytime nolazytime iversion noiversion',
      "The server keeps a file's times and its change count, as with the kernel's client.",
    ),
    row('dirsync', 'Changes to directories always go to the server at once.'),
    row('intr nointr', 'A fatal signal always ends a wait on the server.'),
    row(
      'lock nolock acl noacl posix noposix namlen=N bsize=N',
      'These belong to NFS 2 and 3. Locks always reach the server unless `local_lock` says otherwise.',
    ),
    row('rdirplus[=MODE] nordirplus forcerdirplus', 'A listing always brings the attributes along.'),
    row('sharecache nosharecache', 'Each mount has its own cache and its own state on the server.'),
    row(
      'mountport=N mountproto=NETID mounthost=NAME mountvers=N mountaddr=ADDRESS mountprog=N nfsprog=N',
      'Only NFS 2 and 3 have a separate mount service.',
    ),
    row('clientaddr=ADDRESS', 'Callbacks use our own connection.'),
    row('softreval nosoftreval', 'Expired attributes are never served, even while the server is silent.'),
    row(
      'fatal_neterrors=ERRORS',
      'A network that is down counts as a silent server. `soft` limits the wait.',
    ),
    row(
      'seclabel user_id=N group_id=N max_read=N',
      'The kernel sets these itself, and shows them in `/proc/mounts`.',
    ),
    row('nobrowse browse', 'These are for autofs and for macOS.'),
    row(
      'max_connect=N trunkdiscovery notrunkdiscovery',
      'The only further addresses that are used are those in `trunk`.',
    ),
    row('alignwrite noalignwrite', 'Only the bytes that a program wrote are ever sent.'),
    row('fsc[=TAG] nofsc', 'There is no cache on the local disk. Raise `cachesize` instead.'),
    row('migration nomigration', 'These choose the form of the client ID in NFS 4.0 only.'),
    row('write=lazy|eager', 'Writes are gathered, and sent in the background.'),
    row('nomand silent loud', 'This is how the mount behaves anyway.'),
  ],
};

const REFUSED_TUNING: OptionGroup = {
  title: 'Refused, or ignored under -s',
  treatment: 'refused',
  onlyTunes: true,
  rows: [row('udp proto=udp|udp6', 'NFS 4.1 does not run over UDP; use `proto=tcp`')],
};

const REFUSED: OptionGroup = {
  title: 'Refused',
  treatment: 'refused',
  rows: [
    row('v2 v3 v4.0', "this client speaks NFS 4.1 and 4.2 only; use `vers=4.1`, or the kernel's client"),
    row('tls ssl mtls', 'TLS has another option here; use `xprtsec=tls` or `xprtsec=mtls`'),
    row('krb5 krb5i krb5p', 'a flavour is a value of `sec`; write it as in `sec=krb5p`'),
    row('cert_serial=N privkey_serial=N', 'kernel keyrings are not read; use `tls_cert` and `tls_key`'),
    row('mand', 'NFS has no mandatory locks; remove it'),
    row(
      'remount',
      'it changes a running mount, and has no place among the options of a new one; run `mount -o remount,OPTIONS MOUNTPOINT`',
    ),
    row(
      'bind rbind move loop[=DEVICE] offset=N sizelimit=N shared rshared slave rslave private rprivate unbindable runbindable',
      'only mount(8) itself acts on it; give it to `mount`',
    ),
    row('allow_root', 'a mount is open either to its user or to all; remove it, or use `allow_other`'),
    row('umask=MODE', 'the server keeps the modes; remove it'),
  ],
};

export const OPTION_TABLE: readonly OptionGroup[] = [...HONOURED, WITHOUT_EFFECT, REFUSED_TUNING, REFUSED];
