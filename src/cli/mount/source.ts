// What to mount: SERVER:/EXPORT as nfs(5) spells it, or an nfs:// URL (RFC 7532 section 2.8.1).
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
  /** Only a URL has one. */
  readonly port: number | undefined;
  readonly exportPath: readonly ByteString[];
}

/** `address` is that of `addr=`, which stands in for a server that is left out. */
export function parseSource(text: string, address?: string): Source {
  const [, authority, urlPath = ''] = /^nfs4?:\/\/([^/?#]*)(.*)$/is.exec(text) ?? [];
  if (authority !== undefined) return parseUrl(text, authority, urlPath);
  const [, server, path = ''] =
    /^([^/]*):(\/.*)$/s.exec(text) ?? /^(\[[^\]]*\]|[^:/]*):([^:/]+(?:\/.*)?)$/s.exec(text) ?? [];
  if (server === undefined) {
    throw new UsageError(`${text} names no server and export`, 'write it as SERVER:/EXPORT, as in nas:/home');
  }
  const { host, port } = parseAddress(server || standInFor(text, address), `:${path}`);
  if (port !== undefined) {
    throw new UsageError(`${text} has a port in it`, `write ${hostText(host)}:${path} and -o port=${port}`);
  }
  if (/^\d+(\/|$)/.test(path)) {
    throw new UsageError(
      `${text} may have a port in it`,
      `write nfs://${hostText(host)}:${path} for a port, or ${hostText(host)}:/${path} for a directory`,
    );
  }
  return { text, host, port, exportPath: plainNames(path, path.split('/').map(utf8)) };
}

function standInFor(text: string, address: string | undefined): string {
  if (address === undefined) {
    throw new UsageError(`${text} names no server`, 'write it as SERVER:/EXPORT, or add -o addr=ADDRESS');
  }
  return address.startsWith('[') ? address : hostText(address);
}

function parseUrl(text: string, authority: string, path: string): Source {
  if (authority === '') throw new UsageError(`${text} names no server`, 'write it as nfs://SERVER/EXPORT');
  if (authority.includes('@')) {
    throw new UsageError(`${text} has a user in it`, 'remove that, and give -o uid=N,gid=N');
  }
  // Other clients take options there, and one that was dropped might have asked for protection.
  if (/[?#]/.test(path)) {
    throw new UsageError(
      `${text} has a query or a fragment`,
      'give options with -o, and write ? in a name as %3F and # as %23',
    );
  }
  // RFC 6874 escapes the % before a zone.
  const { host, port } = parseAddress(authority.replace(/%25(?=[\w.-]+\])/, '%'), path);
  const names = path.split('/').map((segment) => percentDecoded(text, segment));
  return { text, host, port, exportPath: plainNames(path, names) };
}

/** The escapes stand for bytes, so a name need not be UTF-8. */
function percentDecoded(url: string, segment: string): ByteString {
  if (/%(?![\da-f]{2})/i.test(segment)) {
    throw new UsageError(`${url} has a % without two hexadecimal digits`, 'write % in a name as %25');
  }
  if (/%(2f|00)/i.test(segment)) {
    throw new UsageError(`${url} has %2F or %00 in a name`, 'no name can hold those, so remove them');
  }
  return utf8(segment).replace(/%(..)/g, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  ) as ByteString;
}

function plainNames(path: string, names: readonly ByteString[]): ByteString[] {
  if (names.some((name) => name === '..')) {
    throw new UsageError(`the export ${path} has .. in it`, 'give its plain path');
  }
  return names.filter((name) => name !== '' && name !== '.');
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
