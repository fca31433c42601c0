// Finds Kerberos credentials and starts contexts with them. These calls read files and wait for the
// KDC, so only the ticket helper process makes them.
import koffi from 'koffi';
import { deleteContext } from './context.ts';
import { checked, type GssPointer, gssFunction, input, type OutputBuffer, takeBuffer } from './library.ts';

const importName = gssFunction(
  'uint32_t gss_import_name(_Out_ int32_t *, gss_buffer *, gss_oid *, _Out_ void **)',
);
const releaseName = gssFunction('uint32_t gss_release_name(_Out_ int32_t *, _Inout_ void **)');
const acquireCredential = gssFunction(
  'uint32_t gss_acquire_cred_from(_Out_ int32_t *, void *, uint32_t, void *, int, gss_key_value_set *, _Out_ void **, void *, _Out_ uint32_t *)',
);
const releaseCredential = gssFunction('uint32_t gss_release_cred(_Out_ int32_t *, _Inout_ void **)');
const initContext = gssFunction(
  'uint32_t gss_init_sec_context(_Out_ int32_t *, void *, _Inout_ void **, void *, gss_oid *, uint32_t, uint32_t, void *, gss_buffer *, void *, _Out_ gss_buffer *, void *, _Out_ uint32_t *)',
);
const exportContext = gssFunction(
  'uint32_t gss_export_sec_context(_Out_ int32_t *, _Inout_ void **, _Out_ gss_buffer *)',
);
const startKerberos = gssFunction('int32_t krb5_init_context(_Out_ void **)');
const cacheDefaultName = gssFunction('const char *krb5_cc_default_name(void *)');
const keytabDefaultName = gssFunction('int32_t krb5_kt_default_name(void *, void *, int)');
const resolveKeytab = gssFunction('int32_t krb5_kt_resolve(void *, const char *, _Out_ void **)');
const startKeytab = gssFunction('int32_t krb5_kt_start_seq_get(void *, void *, _Out_ void **)');
const nextKeytabEntry = gssFunction('int32_t krb5_kt_next_entry(void *, void *, void *, _Inout_ void **)');
const endKeytab = gssFunction('int32_t krb5_kt_end_seq_get(void *, void *, _Inout_ void **)');
const closeKeytab = gssFunction('int32_t krb5_kt_close(void *, void *)');
const freeKeytabEntry = gssFunction('int32_t krb5_free_keytab_entry_contents(void *, void *)');
const unparseName = gssFunction('int32_t krb5_unparse_name(void *, void *, _Out_ void **)');
const freeName = gssFunction('void krb5_free_unparsed_name(void *, void *)');

const oid = (hex: string): object => ({ length: hex.length / 2, elements: Buffer.from(hex, 'hex') });
const KERBEROS_MECHANISM = oid('2a864886f712010202');
const PRINCIPAL_NAME = oid('2a864886f71201020201');
const HOST_BASED_SERVICE = oid('2a864886f71201020104');

const GSS_C_INITIATE = 1;
const GSS_S_CONTINUE_NEEDED = 1;
/** Mutual, confidentiality, integrity. RPCSEC_GSS does its own sequencing (RFC 2203 section 5.2.2). */
const CONTEXT_FLAGS = 2 | 16 | 32;
/** More than a krb5_keytab_entry needs. Its principal follows one aligned word. */
const KEYTAB_ENTRY_BYTES = 128;
const PRINCIPAL_OFFSET = koffi.sizeof('void *');

let kerberosContext: GssPointer = null;

function kerberos(): GssPointer {
  if (kerberosContext) return kerberosContext;
  const made: [GssPointer] = [null];
  if (startKerberos(made) !== 0) throw new Error('the Kerberos configuration cannot be read');
  kerberosContext = made[0];
  return kerberosContext;
}

/** KRB5CCNAME, else what krb5.conf says for this process's user. */
export function defaultCacheName(): string {
  return String(cacheDefaultName(kerberos()));
}

/** KRB5_KTNAME, else the system's. */
export function defaultKeytabName(): string {
  const name = Buffer.alloc(4096);
  keytabDefaultName(kerberos(), name, name.length - 1);
  return name.toString('utf8', 0, name.indexOf(0));
}

/** `undefined` if the keytab cannot be read. */
export function keytabPrincipals(name: string): string[] | undefined {
  const context = kerberos();
  const keytab: [GssPointer] = [null];
  const cursor: [GssPointer] = [null];
  if (resolveKeytab(context, name, keytab) !== 0) return undefined;
  try {
    if (startKeytab(context, keytab[0], cursor) !== 0) return undefined;
    const principals = new Set<string>();
    const entry = Buffer.alloc(KEYTAB_ENTRY_BYTES);
    while (nextKeytabEntry(context, keytab[0], entry, cursor) === 0) {
      const text: [GssPointer] = [null];
      if (unparseName(context, koffi.decode(entry, PRINCIPAL_OFFSET, 'void *'), text) === 0) {
        principals.add(koffi.decode(text[0], 'char', -1));
        freeName(context, text[0]);
      }
      freeKeytabEntry(context, entry);
    }
    endKeytab(context, keytab[0], cursor);
    return [...principals];
  } finally {
    closeKeytab(context, keytab[0]);
  }
}

export interface CredentialSource {
  readonly cache: string;
  /** Gets a ticket into the cache with this principal's key. */
  readonly key?: { readonly keytab: string; readonly principal: string };
}

export interface InitiatorStep {
  /** For the server; may be empty. */
  readonly token: Buffer;
  /** Once the context is complete: it, for another process to import, and the seconds it lasts. */
  readonly established?: { readonly exported: Buffer; readonly lifetime: number };
}

function nameOf(text: string, type: object): [GssPointer] {
  const name: [GssPointer] = [null];
  checked(importName, input(Buffer.from(text)), type, name);
  return name;
}

/** One handshake. Throws GssError. */
export class GssInitiator {
  private readonly credential: [GssPointer] = [null];
  private readonly context: [GssPointer] = [null];
  private readonly target: [GssPointer];

  /** `service` is like `nfs@host`. */
  constructor(source: CredentialSource, service: string) {
    const elements = [{ key: 'ccache', value: source.cache }];
    if (source.key) elements.push({ key: 'client_keytab', value: source.key.keytab });
    const store = { count: elements.length, elements };
    const own: [GssPointer] = source.key ? nameOf(source.key.principal, PRINCIPAL_NAME) : [null];
    try {
      checked(acquireCredential, own[0], 0, null, GSS_C_INITIATE, store, this.credential, null, [0]);
    } finally {
      releaseName([0], own);
    }
    this.target = nameOf(service, HOST_BASED_SERVICE);
  }

  step(fromServer?: Buffer): InitiatorStep {
    const output: OutputBuffer = {};
    const lifetime: [number] = [0];
    const major = checked(
      initContext,
      this.credential[0],
      this.context,
      this.target[0],
      KERBEROS_MECHANISM,
      CONTEXT_FLAGS,
      0,
      null,
      fromServer ? input(fromServer) : null,
      null,
      output,
      null,
      lifetime,
    );
    const token = takeBuffer(output);
    if (major & GSS_S_CONTINUE_NEEDED) return { token };
    const exported: OutputBuffer = {};
    checked(exportContext, this.context, exported);
    // An expired ticket's lifetime is a negative number in an unsigned word.
    return { token, established: { exported: takeBuffer(exported), lifetime: lifetime[0] | 0 } };
  }

  release(): void {
    if (this.context[0]) deleteContext([0], this.context, null);
    releaseCredential([0], this.credential);
    releaseName([0], this.target);
  }
}
