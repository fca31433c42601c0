// Options that are each valid, but not together.
import { UsageError } from '../usage-error.ts';
import { hasFixedIds, type MountOptions } from './mount-options.ts';

type Rule = readonly [broken: boolean, cause: string, remedy: string];

function tlsRules({ tls, transportSecurity, transport }: MountOptions): Rule[] {
  const [tlsOption] = Object.keys(tls);
  return [
    [
      transportSecurity === 'none' && tlsOption !== undefined,
      `tls_${tlsOption} is given, but the connection would be clear text`,
      'add xprtsec=tls',
    ],
    [
      transportSecurity !== 'none' && transport === 'rdma',
      `xprtsec=${transportSecurity} does not work over RDMA`,
      'use proto=tcp, or sec=krb5p',
    ],
    [
      transportSecurity === 'mtls' && (tls.cert === undefined || tls.key === undefined),
      "xprtsec=mtls needs this machine's certificate",
      'add tls_cert=FILE and tls_key=FILE',
    ],
    [
      transportSecurity === 'tls' && (tls.cert ?? tls.key) !== undefined,
      'xprtsec=tls shows the server no certificate',
      'use xprtsec=mtls with tls_cert and tls_key',
    ],
  ];
}

function identityRules(options: MountOptions): Rule[] {
  const { flavours = [], suid, allowOther, driver } = options;
  const fixed = hasFixedIds(options);
  return [
    [
      fixed && flavours.some((flavour) => flavour !== 'sys'),
      `uid= and gid= cannot be sent under sec=${flavours.join(':')}`,
      'remove them, or use sec=sys',
    ],
    [fixed && suid, "with uid= or gid=, suid would run that identity's programs as root", 'remove suid'],
    [
      allowOther && driver !== 'kernel',
      `allow_other does not work with driver=${driver}, which does not say who calls`,
      'use the default driver',
    ],
  ];
}

export function conflictsIn(options: MountOptions): UsageError[] {
  return [...tlsRules(options), ...identityRules(options)]
    .filter(([broken]) => broken)
    .map(([, cause, remedy]) => new UsageError(cause, remedy));
}
