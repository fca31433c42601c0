// Which unknown options `-s` may not forgive. A wrong guess here costs an error, and a miss may cost
// secrecy, so this errs towards the error.
import { type GivenOption, nameOf } from './option.ts';
import { closestWord } from './spelling.ts';

/** Our own options and values that protect. A word that is near one of them is taken for it. */
const PROTECTING = [
  ...['sec', 'xprtsec', 'tls', 'mtls', 'krb5', 'krb5i', 'krb5p', 'resvport', 'permissions', 'context'],
  ...['ro', 'nosuid', 'nodev', 'noexec', 'nosymfollow', 'uid', 'gid', 'sync'],
];

/** Parts of the words that other clients use, as for EFS, SMB, sshfs and macOS. */
const PROTECTING_STEM =
  /tls|ssl|ssh|stunnel|krb|kerb|gss|spkm|lkey|crypt|cipher|secur|secre|ipsec|xprt|priva|integ|protect|auth|cert|cafile|capath|key|psk|passw|cred|princip|seal|sign|verif|ocsp|fips|accesspoint|squash|mask|mode$|perm|acl|context|label|smack|readonly|rdonly|nowrite|nosetuid|noexec|nosuid|nofollow|^(iam|ca|user(name)?)$/;

export function asksForProtection({ name, value }: GivenOption): boolean {
  const text = `${name}=${value}`.normalize('NFKC').toLowerCase();
  const words = text.split(/[^a-z\d]+/).filter((word) => word !== '');
  // With its separators gone, `read-only` is `readonly`.
  const joined = name.toLowerCase().replace(/[^a-z\d]/g, '');
  return [...words, joined].some((word) => PROTECTING_STEM.test(word) || isNearProtecting(word));
}

/** Too many short words are one letter from `ro`, and too many two letters from `nosuid`. */
function isNearProtecting(word: string): boolean {
  const mostEdits = word.length > 6 ? 2 : word.length > 2 ? 1 : 0;
  return closestWord(word, PROTECTING, mostEdits) !== undefined;
}

/** Their values are names or paths, which may have any word in them. */
const FREE_TEXT = /^(?:x-[^\s;=]*|comment|\w+file|tls_(?:ca|cert|key))=/i;

/** As in `addr=10.0.0.1 xprtsec=tls`, where a missing comma makes the second a part of the first. */
export function hidesProtection({ text }: GivenOption): boolean {
  const [, ...later] = text
    .replace(/"[^"]*"/g, '')
    .toLowerCase()
    .split(/[\s;]+/);
  return later.some(
    (word) => PROTECTING.includes(nameOf(word)) && (word.includes('=') || !FREE_TEXT.test(text)),
  );
}
