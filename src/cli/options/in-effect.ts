// The options that a running mount goes by, as `nfs41ctl status` shows them.
import type { MountStatus } from '../../vfs/control/reports.ts';
import { MIB, MountOptions, portOf } from './mount-options.ts';
import type { GivenOption } from './option.ts';
import { faultOf, splitOptions } from './parse.ts';

type Fields = Partial<Record<keyof MountOptions, string | undefined>>;

/** On /dev/fd/N the mounter has chosen these, and the daemon cannot tell how. */
const MOUNTERS_FLAGS: Fields = { suid: undefined, dev: undefined, exec: undefined, symfollow: undefined };

/** What has a default worth seeing, is settled with the server, or can change on a running mount. */
function alwaysShown(options: MountOptions, status: MountStatus): Fields {
  const { cacheSize } = options;
  const seconds = (name: 'acregmin' | 'acregmax' | 'acdirmin' | 'acdirmax'): string =>
    `${name}=${options[name] / 1000}`;
  return {
    readOnly: options.readOnly ? 'ro' : 'rw',
    minorVersion: `vers=${status.version}`,
    transport: `proto=${options.transport}${options.family === 6 ? '6' : ''}`,
    family: undefined,
    address: status.source.startsWith(':') ? `addr=${options.address}` : undefined,
    port: `port=${portOf(options)}`,
    recovery: options.recovery,
    timeout: `timeo=${options.timeout / 100}`,
    retransmissions: `retrans=${options.retransmissions}`,
    flavours: `sec=${status.security}`,
    permissions: `permissions=${status.permissions}`,
    rsize: `rsize=${status.rsize}`,
    wsize: `wsize=${status.wsize}`,
    slots: `slots=${status.slots.granted}`,
    cacheSize: `cachesize=${cacheSize % MIB === 0 ? `${cacheSize / MIB}M` : cacheSize}`,
    acregmin: seconds('acregmin'),
    acregmax: seconds('acregmax'),
    acdirmin: seconds('acdirmin'),
    acdirmax: seconds('acdirmax'),
    closeToOpen: options.closeToOpen ? 'cto' : 'nocto',
    lookupCache: `lookupcache=${options.lookupCache}`,
    sync: options.sync ? 'sync' : 'async',
    localLock: `local_lock=${options.localLock}`,
    suid: options.suid ? 'suid' : 'nosuid',
    dev: options.dev ? 'dev' : 'nodev',
    tag: status.tag && `tag=${status.tag}`,
    logLevel: `loglevel=${status.logLevel ?? options.logLevel}`,
  };
}

/** The fields that an option sets, if only to their defaults. Options that add to one field each get a name in it. */
function fieldsSetBy(given: GivenOption): string[] {
  const [written, read] = [new Set<string>(), new Set<string>()];
  const noting = new Proxy(new MountOptions(), {
    get(target: MountOptions, field: string): unknown {
      read.add(`${field}.${given.name}`);
      return Reflect.get(target, field);
    },
    set(target: MountOptions, field: string, value: unknown): boolean {
      written.add(read.has(`${field}.${given.name}`) ? `${field}.${given.name}` : field);
      return Reflect.set(target, field, value);
    },
  });
  return faultOf(noting, given) ? [] : [...(written.size > 0 ? written : read)];
}

/** The fields that a list of options sets. */
export function fieldsOf(optionText: string): string[] {
  return splitOptions(optionText).flatMap(fieldsSetBy);
}

/** The options that set other fields than `shown`, as they were typed, unless a later one overrode them. */
export function typedBesides(optionText: string, shown: readonly string[]): string[] {
  const typed = new Map(
    splitOptions(optionText).flatMap((given) => fieldsSetBy(given).map((field) => [field, given.text])),
  );
  return [...new Set([...typed].filter(([field]) => !shown.includes(field)).map(([, text]) => text))];
}

/** Any other option is shown as it was typed, so a new one needs no line here. */
export function optionsInEffect(
  options: MountOptions,
  optionText: string,
  inherited: boolean,
): (status: MountStatus) => string[] {
  return (status) => {
    const shown = { ...alwaysShown(options, status), ...(inherited && MOUNTERS_FLAGS) };
    const others = typedBesides(optionText, Object.keys(shown));
    return [...Object.values(shown).filter((text) => text !== undefined), ...others];
  };
}
