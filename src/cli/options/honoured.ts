// The options that do something. Those of nfs(5) keep their names, meanings and defaults.
import { resolve } from 'node:path';
import { parseAdvice } from '../../base/advice-text.ts';
import { parseAddress } from '../mount/source.ts';
import { asUsage, UsageError } from '../usage-error.ts';
import { parseChoice, parseInteger, parseSize } from '../values.ts';
import { FLAVOURS, KIB, MIB, type MountOptions } from './mount-options.ts';
import { type GivenOption, type OptionGroup, type OptionRow, row } from './option.ts';

const LARGEST_INT = 2 ** 31 - 1;
/** The next is -1, which means no ID. */
const LARGEST_ID = 2 ** 32 - 2;

function integer({ text, value }: GivenOption, least: number, most: number): number {
  return parseInteger(text, value, least, most);
}

function choice<const T extends string>({ text, value }: GivenOption, ...choices: readonly T[]): T {
  return parseChoice(text, value, choices);
}

type Apply = OptionRow['apply'];

/** For an option that sets one field. */
function set<K extends keyof MountOptions>(field: K, read: (given: GivenOption) => MountOptions[K]): Apply {
  return (options, given) => Object.assign(options, { [field]: read(given) });
}

function always<K extends keyof MountOptions>(field: K, value: MountOptions[K]): Apply {
  return set(field, () => value);
}

type Switch = { [K in keyof MountOptions]: true extends MountOptions[K] ? K : never }[keyof MountOptions];

/** For a pair such as `exec` and `noexec`, of which `name` turns the field on. */
function onFor(field: Switch, name: string): Apply {
  return set(field, (given) => given.name === name);
}

function oneOf<K extends keyof MountOptions>(field: K, ...choices: (MountOptions[K] & string)[]): Apply {
  return set(field, (given) => choice(given, ...choices));
}

function seconds(given: GivenOption): number {
  return integer(given, 0, LARGEST_INT) * 1000;
}

function minorVersionOf(text: string, version: string): 1 | 2 {
  if (version === '4.1') return 1;
  if (version === '4.2') return 2;
  throw new UsageError(
    `${text} is refused: this client speaks NFS 4.1 and 4.2 only`,
    "use vers=4.1 or vers=4.2, or the kernel's client (mount -t nfs)",
  );
}

/** nfs(5) adjusts a size that is out of range, and does not refuse it. */
function transferSize({ text, value }: GivenOption): number {
  const size = parseSize(text, value, 0, 4096 * MIB);
  if (size === 0 || size > MIB) return MIB;
  return size < KIB ? 4 * KIB : size - (size % KIB);
}

const connection: readonly OptionRow[] = [
  row(
    'vers=4|4.1|4.2 nfsvers=4|4.1|4.2 v4 v4.1 v4.2',
    'The NFS version. With `4`, the default, 4.2 is tried and then 4.1. Versions 2, 3 and 4.0 are refused.',
    (options, { name, value, text }) => {
      const version = value || name.slice(1);
      if (version !== '4') options.minorVersion = minorVersionOf(text, version);
    },
  ),
  row(
    'minorversion=1|2',
    'The minor version, as in `vers=4,minorversion=1`.',
    set('minorVersion', ({ text, value }) => minorVersionOf(text, `4.${value}`)),
  ),
  row(
    'proto=tcp|tcp6|rdma|rdma6 tcp rdma',
    'The transport; TCP by default. With a `6`, only IPv6 addresses of the server are used. RDMA never falls back to TCP.',
    (options, given) => {
      const netid = choice({ ...given, value: given.value || given.name }, 'tcp', 'tcp6', 'rdma', 'rdma6');
      options.transport = netid.startsWith('tcp') ? 'tcp' : 'rdma';
      options.family = netid.endsWith('6') ? 6 : undefined;
    },
  ),
  row(
    'addr=ADDRESS',
    "The server's address, for a source that is written as `:/EXPORT`. A source that names its server goes by that name.",
    set('address', ({ value }) => value),
  ),
  row(
    'port=N',
    "The server's port. The default, also for `0`, is 2049, or 20049 for RDMA.",
    set('port', (given) => integer(given, 0, 65535) || undefined),
  ),
  row(
    'resvport noresvport',
    'Whether to connect from a port below 1024, which `secure` exports require. Root does by default; other users cannot.',
    onFor('privilegedPort', 'resvport'),
  ),
  row(
    'nconnect=N',
    'Connections to each address, from 1 (the default) to 16.',
    set('connections', (given) => integer(given, 1, 16)),
  ),
  row(
    'trunk=ADDRESS[+ADDRESS...]',
    'More addresses of the same server, as `HOST` or `HOST:PORT`, with IPv6 in brackets. Calls use every path that is up. An address of another server is refused.',
    set('trunk', ({ value }) => value.split('+').map((address) => parseAddress(address))),
  ),
  row(
    'backchannel=shared|dedicated',
    "Whether the server's callbacks share a connection with our calls (the default) or have their own.",
    oneOf('backchannel', 'shared', 'dedicated'),
  ),
  row(
    'slots=N',
    'The most calls in flight, from 1 to 1024. The server may grant fewer.',
    set('slots', (given) => integer(given, 1, 1024)),
  ),
];

const waiting: readonly OptionRow[] = [
  row(
    'hard soft softerr',
    'With `hard`, the default, a call waits until the server is back, and a fatal signal ends the wait. With `soft` it fails with EIO after `retrans` + 1 periods of `timeo`, and with `softerr` with ETIMEDOUT.',
    set('recovery', (given) => choice({ ...given, value: given.name }, 'hard', 'soft', 'softerr')),
  ),
  row(
    'timeo=TENTHS',
    'Tenths of a second without a reply before the connection is made anew; 600 by default.',
    set('timeout', (given) => integer(given, 1, LARGEST_INT) * 100),
  ),
  row(
    'retrans=N',
    'How often a `soft` call is tried again; 2 by default.',
    set('retransmissions', (given) => integer(given, 0, LARGEST_INT)),
  ),
  row(
    'retry=MINUTES',
    'How long mounting waits for a server that is not up: 2 minutes by default, 10000 with `bg`. `0` gives up after one try.',
    set('retry', (given) => integer(given, 0, LARGEST_INT) * 60_000),
  ),
  row(
    'bg fg',
    'With `bg`, if the first try finds no server, the command returns 0 and the daemon goes on trying. The default is `fg`.',
    onFor('background', 'bg'),
  ),
  row(
    'linger=SECONDS',
    'After unmounting, how long unflushed data waits for a silent server; 10 by default. Then the daemon logs the files that it could not flush, and exits.',
    set('linger', seconds),
  ),
];

const security: readonly OptionRow[] = [
  row(
    'sec=FLAVOUR[:FLAVOUR...]',
    'The flavours that may be used, of which the server picks: `sys`, `krb5`, `krb5i`, `krb5p`, and `none` or `null`. By default all may.',
    set('flavours', (given) =>
      given.value
        .split(':')
        .map((value) => (value.toLowerCase() === 'null' ? 'none' : choice({ ...given, value }, ...FLAVOURS))),
    ),
  ),
  row(
    'xprtsec=none|tls|mtls',
    'TLS 1.3 on the connection: `tls` verifies the server, and `mtls` also shows it a certificate. Neither falls back to clear text. The default is `none`.',
    oneOf('transportSecurity', 'none', 'tls', 'mtls'),
  ),
  row(
    'tls_ca=FILE',
    "The PEM certificates that vouch for the server, in place of the system's.",
    (options, { value }) => {
      options.tls.ca = resolve(value);
    },
  ),
  row(
    'tls_cert=FILE tls_key=FILE',
    "This machine's PEM certificate and private key, for `xprtsec=mtls`.",
    (options, { name, value }) => {
      options.tls[name === 'tls_cert' ? 'cert' : 'key'] = resolve(value);
    },
  ),
  row(
    'tls_name=NAME',
    "The name that the server's certificate must carry; by default the one before the colon.",
    (options, { value }) => {
      options.tls.name = value;
    },
  ),
  row(
    'domain=NAME',
    'The NFSv4 domain, for servers that send owners as `name@domain`.',
    set('domain', ({ value }) => value),
  ),
  row(
    'permissions=kernel|server',
    "With `kernel`, this machine checks modes and ACLs before the server does, which also guards FIFOs, sockets and devices. With `server`, only the server checks. The default is `kernel` on root's mounts, unless the server knows users by other identities, as under Kerberos. `nfs41ctl status` shows the choice.",
    oneOf('permissions', 'kernel', 'server'),
  ),
  row('default_permissions', "FUSE's name for `permissions=kernel`.", always('permissions', 'kernel')),
];

const identity: readonly OptionRow[] = [
  row(
    'uid=N gid=N',
    "Every call goes out as this user and group, with no further groups, and their files show as the mounting user's own. One that is left out stays the mounting user's. It implies `sec=sys`, and makes even root's mount private.",
    (options, given) => {
      options[given.name === 'uid' ? 'uid' : 'gid'] = integer(given, 0, LARGEST_ID);
    },
  ),
  row(
    'allow_other',
    "Let other users in, as root's mounts do anyway. With `uid` or `gid` they all get that identity's rights. Without root it needs `user_allow_other` in `/etc/fuse.conf`.",
    always('allowOther', true),
  ),
  row(
    'userns_ids=outside|inside',
    'Which IDs calls carry in a user namespace: those outside it (the default), or those inside, for a server that runs in the same namespace.',
    oneOf('namespaceIds', 'outside', 'inside'),
  ),
  row(
    'mounter=inside|outside',
    "Whether `/dev/fd/N` was mounted inside the daemon's user namespace. By default it counts as inside if it was opened in the daemon's mount namespace, and the user namespace owns that.",
    oneOf('mounter', 'inside', 'outside'),
  ),
];

const caching: readonly OptionRow[] = [
  row(
    'cachesize=SIZE',
    "The daemon's page cache: 256M by default, 8M at least. The daemon uses at most this, plus 150 MiB, plus 1 KiB for each inode that the kernel holds.",
    set('cacheSize', ({ text, value }) => parseSize(text, value, 8 * MIB, MIB * MIB)),
  ),
  row(
    'rsize=SIZE wsize=SIZE',
    'The most data in one READ or WRITE, rounded down to whole KiB. The default and the limit is 1M, or less if the server says so.',
    (options, given) => {
      options[given.name === 'rsize' ? 'rsize' : 'wsize'] = transferSize(given);
    },
  ),
  row(
    'acregmin=SECONDS acregmax=SECONDS acdirmin=SECONDS acdirmax=SECONDS',
    'The shortest and longest time for which attributes are trusted: 3 and 60 for files, 30 and 60 for directories.',
    (options, given) => {
      const which = choice({ ...given, value: given.name }, 'acregmin', 'acregmax', 'acdirmin', 'acdirmax');
      options[which] = seconds(given);
    },
  ),
  row('actimeo=SECONDS', 'Sets all four of those times.', (options, given) => {
    const time = seconds(given);
    Object.assign(options, { acregmin: time, acregmax: time, acdirmin: time, acdirmax: time });
  }),
  row('ac noac', '`noac` is `actimeo=0` with `sync`.', onFor('attributeCache', 'ac')),
  row(
    'cto nocto',
    'With `cto`, the default, each open sees all that other clients closed before it. With `nocto` it trusts cached attributes, and keeps cached data after a write: the setting for a sole writer, such as a database.',
    onFor('closeToOpen', 'cto'),
  ),
  row(
    'lookupcache=all|positive|pos|none',
    'Which lookups are remembered: all (the default), those that found the name, or none.',
    (options, given) => {
      const mode = choice(given, 'all', 'positive', 'pos', 'none');
      options.lookupCache = mode === 'pos' ? 'positive' : mode;
    },
  ),
  row(
    'sync async',
    "With `sync` each write is on the server's disk when it returns. With `async`, the default, it is there after `close` or `fsync`.",
    onFor('sync', 'sync'),
  ),
  row(
    'write=wait',
    'The same as `sync`, so a write returns only once the server has taken it.',
    (options, given) => {
      if (choice(given, 'lazy', 'eager', 'wait') === 'wait') options.sync = true;
    },
  ),
  row(
    'local_lock=none|flock|posix|all',
    'Which kinds of lock stay on this machine, unseen by other clients; `none` by default.',
    oneOf('localLock', 'none', 'flock', 'posix', 'all'),
  ),
  row('nodeleg', 'Take no delegations.', always('delegations', false)),
  row(
    'max_delegations=N',
    'How many delegations are kept, from 1 to 65536; 4096 by default. The least recently used go back first.',
    set('maxDelegations', (given) => integer(given, 1, 65536)),
  ),
  row(
    'noguess',
    'List no directory and fetch no file before a program asks for it.',
    always('guessing', false),
  ),
  row(
    'advice=HINT[+HINT...]',
    'How every file will be used: `sequential_cache`, `sequential_dontcache`, `random`, `prefetch`, `prefetch_opportunistic`, `intent_to_write`, `recently_used`.',
    set('advice', ({ value }) => asUsage(() => parseAdvice(value))),
  ),
  row(
    'advicefile=FILE',
    "Advice by path: lines of `GLOB HINTS`, with paths from the mount's root. The last match wins. `nfs41ctl advise --reload` reads it again.",
    set('adviceFile', ({ value }) => resolve(value)),
  ),
  row(
    'tag=NUMBER',
    "A workflow tag, by which the server can account for this mount's work.",
    (options, given) => {
      if (!/^(\d+|0x[\da-f]+)$/i.test(given.value) || BigInt(given.value) >= 2n ** 64n) {
        throw new UsageError(`${given.text} is not valid`, 'give a whole number that fits in 64 bits');
      }
      options.tag = BigInt(given.value);
    },
  ),
  row(
    'pnfs nopnfs',
    'With `pnfs`, the default, the data of large files goes straight to the data servers of a cluster that offers the files layout. With `nopnfs` all of it goes through the server that was named.',
    onFor('pnfs', 'pnfs'),
  ),
  row('noextensions', 'Send no operation that is outside the RFCs.', always('extensions', false)),
];

const local: readonly OptionRow[] = [
  row('rw ro', 'Writable (the default) or read-only.', onFor('readOnly', 'ro')),
  row(
    'suid nosuid dev nodev',
    'Whether set-user-ID bits and device nodes work. By default they do not, and only root may turn them on. mount(8) keeps `suid` and `dev` to itself, so give them in `fstab`, in a settings file or to `nfs41-mount`.',
    (options, { name }) => {
      options[name.endsWith('suid') ? 'suid' : 'dev'] = !name.startsWith('no');
    },
  ),
  row(
    'exec noexec',
    'Whether programs can be run from the mount; by default they can.',
    onFor('exec', 'exec'),
  ),
  row(
    'symfollow nosymfollow',
    'Whether symbolic links are followed; by default they are.',
    onFor('symfollow', 'symfollow'),
  ),
  row(
    'context=LABEL fscontext=LABEL defcontext=LABEL rootcontext=LABEL',
    'SELinux labels, which go to the kernel as with mount(8). They need root outside any user namespace, and a kernel without SELinux refuses them. Put one that has a comma in double quotes.',
    (options, { name, value, text }) => {
      if (!/^[\w.:,-]+$/.test(value)) {
        throw new UsageError(`${text} is not valid`, 'give a label such as system_u:object_r:nfs_t:s0');
      }
      options.labels[name] = value;
    },
  ),
  row(
    'driver=kernel|fuse-native',
    'How FUSE is spoken: directly (the default), or through the optional `fuse-native` package, which is slower, has no server locks and serves one user.',
    oneOf('driver', 'kernel', 'fuse-native'),
  ),
  row(
    'loglevel=error|warning|info|debug',
    'How much the daemon logs; `info` by default. `debug` adds one line for each COMPOUND.',
    oneOf('logLevel', 'error', 'warning', 'info', 'debug'),
  ),
  row(
    'logfile=FILE',
    'Append the log to this file, in place of syslog or the journal.',
    set('logFile', ({ value }) => resolve(value)),
  ),
  row(
    'sloppy',
    'Like `-s`: ignore, with a warning, an option that is unknown or refused but only tunes. One that seems to ask for protection, such as `tls` or a misspelt `sec`, still fails the mount.',
    always('sloppy', true),
  ),
];

export const HONOURED: readonly OptionGroup[] = [
  { title: 'Connection', treatment: 'honoured', rows: connection },
  { title: 'When the server does not answer', treatment: 'honoured', rows: waiting },
  { title: 'Security', treatment: 'honoured', rows: security },
  { title: 'Who the user is', treatment: 'honoured', rows: identity },
  { title: 'Caching and I/O', treatment: 'honoured', rows: caching },
  { title: 'This machine', treatment: 'honoured', rows: local },
];
