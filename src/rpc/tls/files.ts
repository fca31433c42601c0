// Reads certificates and keys, and says what is wrong with them without showing their contents.
import { X509Certificate } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { codeOf } from '../network-errors.ts';

const MAX_FILE_BYTES = 4 << 20;
/** Where Debian, Red Hat and SUSE keep the CAs that the system trusts. */
const SYSTEM_CA_FILES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
];

export interface TlsFiles {
  readonly caFile?: string | undefined;
  readonly certFile?: string | undefined;
  readonly keyFile?: string | undefined;
}

async function readPem(path: string, what: string): Promise<Buffer> {
  let problem = 'it is not a PEM file';
  try {
    const stats = await stat(path);
    const pem = stats.isFile() && stats.size <= MAX_FILE_BYTES ? await readFile(path) : undefined;
    if (pem?.includes('-----BEGIN ')) return pem;
  } catch (error) {
    problem = codeOf(error) ?? messageOf(error);
  }
  throw new RemedyError(
    'EINVAL',
    `cannot read the TLS ${what} ${path} (${problem})`,
    'name a readable PEM file',
  );
}

async function readCertificates(path: string, what: string): Promise<Buffer> {
  const pem = await readPem(path, what);
  try {
    new X509Certificate(pem);
    return pem;
  } catch {
    throw new RemedyError(
      'EINVAL',
      `the TLS ${what} ${path} holds no certificate`,
      'name a PEM file that does',
    );
  }
}

/** `undefined` leaves the choice to Node, which has a list of its own. */
export async function systemAuthorities(): Promise<Buffer | undefined> {
  for (const path of SYSTEM_CA_FILES) {
    const pem = await readFile(path).catch(() => undefined);
    if (pem) return pem;
  }
  return undefined;
}

export async function readTlsFiles({ caFile, certFile, keyFile }: TlsFiles): Promise<SecureContextOptions> {
  if ((certFile === undefined) !== (keyFile === undefined)) {
    throw new RemedyError('EINVAL', 'a TLS certificate and its key go together', 'name both files');
  }
  const options: SecureContextOptions = {
    // RFC 9289 section 5.
    minVersion: 'TLSv1.3',
    ca: caFile === undefined ? undefined : await readCertificates(caFile, 'CA file'),
    cert: certFile === undefined ? undefined : await readCertificates(certFile, 'certificate'),
    key: keyFile === undefined ? undefined : await readPem(keyFile, 'key'),
  };
  try {
    // Without a passphrase, OpenSSL would ask the terminal for one.
    if (keyFile !== undefined) createSecureContext({ ...options, passphrase: '' });
  } catch (error) {
    throw new RemedyError(
      'EINVAL',
      `the TLS key ${keyFile} cannot be used with ${certFile} (${codeOf(error) ?? messageOf(error)})`,
      "name that certificate's own key, without a passphrase",
    );
  }
  return options;
}
