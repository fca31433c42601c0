// SERVER:/EXPORT, as nfs(5) spells it.
import { type ByteString, utf8 } from '../../base/byte-string.ts';
import { hostText } from '../../rpc/network-errors.ts';
import { UsageError } from '../usage-error.ts';
import { parseInteger } from '../values.ts';

export interface Address {
  /** A name or an address, without brackets. */
  readonly host: string;
  readonly port: number | undefined;
}

export interface Source {
  /** As it was typed: `mount -a` compares this with fstab to see what is mounted. */
  readonly text: string;
  readonly host: string;
  readonly exportPath: readonly ByteString[];
}

export function parseSource(text: string): Source {
  if (/^nfs4?:\/\//i.test(text)) throw new UsageError(`${text} is a URL`, 'write it as SERVER:/EXPORT');
  const [, server, path = ''] = /^([^/]+):(\/.*)$/s.exec(text) ?? [];
  if (server === undefined) {
    throw new UsageError(`${text} names no server and export`, 'write it as SERVER:/EXPORT, as in nas:/home');
  }
  const { host, port } = parseAddress(server, `:${path}`);
  if (port !== undefined) {
    throw new UsageError(`${text} has a port in it`, `write ${hostText(host)}:${path} and -o port=${port}`);
  }
  const names = path.split('/').filter((name) => name !== '' && name !== '.');
  if (names.includes('..')) throw new UsageError(`the export ${path} has .. in it`, 'give its plain path');
  return { text, host, exportPath: names.map(utf8) };
}

/** HOST, HOST:PORT, [IPV6] or [IPV6]:PORT. `suffix` is what follows it, for the remedy. */
export function parseAddress(text: string, suffix = ''): Address {
  const [, ipv6, name, port] =
    /^(?:\[([\da-f:.]+(?:%[\w.-]+)?)\]|([\p{L}\p{N}_.-]+))(?::(\d+))?$/iu.exec(text) ?? [];
  const host = ipv6 ?? name;
  if (host !== undefined) {
    return {
      host,
      port: port === undefined ? undefined : parseInteger(`the port of ${text}`, port, 1, 65535),
    };
  }
  if (/^[\da-f.]*:[\da-f.]*:[^[\]]*$/i.test(text)) {
    throw new UsageError(`the IPv6 address ${text} needs brackets`, `write [${text}]${suffix}`);
  }
  throw new UsageError(
    `"${text}" is not a host name or an address`,
    'name one server, as in nas or [fd00::1]',
  );
}
