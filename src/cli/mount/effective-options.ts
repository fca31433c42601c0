// For -f: the settings that a mount would have, defaults included, as text that -o takes.
import { hintsOf } from '../../base/advice.ts';
import { hostAndPort, hostText } from '../../rpc/network-errors.ts';
import { fieldsOf, typedBesides } from '../options/in-effect.ts';
import { type MountOptions, portOf, retryTimeOf } from '../options/mount-options.ts';
import { identityOf } from './identity.ts';

/** A word, or `false` for none; or a name and its value, which is left out if it is `undefined` or empty. */
type Item = string | false | readonly [name: string, value: string | number | bigint | undefined];

const MOUNT_FLAGS = ['suid', 'dev', 'exec', 'symfollow'] as const;

function pair(name: string, on: boolean): string {
  return on ? name : `no${name}`;
}

function connection(options: MountOptions): Item[] {
  const { minorVersion, transport, family, privilegedPort, trunk } = options;
  const trunked = trunk.map(({ host, port }) =>
    port === undefined ? hostText(host) : hostAndPort(host, port),
  );
  return [
    ['vers', minorVersion === undefined ? '4' : `4.${minorVersion}`],
    ['proto', family === 6 ? `${transport}6` : transport],
    ['addr', options.address],
    ['port', portOf(options)],
    privilegedPort !== undefined && pair('resvport', privilegedPort),
    ['nconnect', options.connections],
    ['trunk', trunked.join('+')],
    ['backchannel', options.backchannel],
    ['slots', options.slots],
    options.recovery,
    ['timeo', options.timeout / 100],
    ['retrans', options.retransmissions],
    ['retry', retryTimeOf(options) / 60_000],
    options.background ? 'bg' : 'fg',
    ['linger', options.linger / 1000],
  ];
}

function security(options: MountOptions): Item[] {
  return [
    ['sec', options.flavours?.join(':')],
    ['xprtsec', options.transportSecurity],
    ...Object.entries(options.tls).map(([name, value]): Item => [`tls_${name}`, value]),
    ['domain', options.domain],
    ['permissions', options.permissions],
    ['uid', options.uid],
    ['gid', options.gid],
    identityOf(options).allowOther && 'allow_other',
    options.namespaceIds === 'inside' && 'userns_ids=inside',
    ['mounter', options.mounter],
  ];
}

function caching(options: MountOptions): Item[] {
  return [
    ['cachesize', options.cacheSize],
    ['rsize', options.rsize],
    ['wsize', options.wsize],
    pair('ac', options.attributeCache),
    ...(['acregmin', 'acregmax', 'acdirmin', 'acdirmax'] as const).map(
      (name): Item => [name, options[name] / 1000],
    ),
    pair('cto', options.closeToOpen),
    ['lookupcache', options.lookupCache],
    options.sync ? 'sync' : 'async',
    ['local_lock', options.localLock],
    !options.delegations && 'nodeleg',
    ['max_delegations', options.maxDelegations],
    ['advice', hintsOf(options.advice).join('+')],
    ['advicefile', options.adviceFile],
    ['tag', options.tag],
    !options.pnfs && 'nopnfs',
    !options.extensions && 'noextensions',
  ];
}

function local(options: MountOptions, inherited: boolean): Item[] {
  return [
    options.readOnly ? 'ro' : 'rw',
    ...MOUNT_FLAGS.map((name) => !inherited && pair(name, options[name])),
    ...Object.entries(options.labels),
    ['driver', options.driver],
    ['loglevel', options.logLevel],
    ['logfile', options.logFile],
  ];
}

function wordsOf(item: Item): string[] {
  if (typeof item !== 'object') return item === false ? [] : [item];
  const [name, value = ''] = item;
  if (value === '') return [];
  return [/[,\s]/.test(`${value}`) ? `${name}="${value}"` : `${name}=${value}`];
}

/**
 * What the server has a say in, such as `sec`, shows only if it was given, and so does an option that has no line here.
 * On /dev/fd/N, which is `inherited`, the mounter has chosen the mount flags.
 */
export function effectiveOptions(options: MountOptions, optionText: string, inherited: boolean): string {
  const listed = [connection, security, caching, local]
    .flatMap((group) => group(options, inherited))
    .flatMap(wordsOf);
  return [...listed, ...typedBesides(optionText, [...fieldsOf(listed.join(',')), ...MOUNT_FLAGS])].join(',');
}
