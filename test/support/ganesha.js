import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from './cleanup.js';
import { start } from './commands.js';
import { makeExportDirectory } from './disk.js';
import { freePort } from './ports.js';
import { superviseServer } from './server-process.js';

/** The part after the @ in the names of owners. */
export const ownerDomain = 'lab.test';

// Ganesha looks at every mount as it starts, and would hang on one whose server a test has frozen.
// So it gets a mount namespace without them.
const launcher = `
  awk '$3 ~ /^(fuse\\.|fuse$|nfs)/ {print $2}' /proc/self/mounts | while read -r point; do
    umount -c -i -l "$(printf %b "\${point//\\\\/\\\\0}")" || true
  done
  mkdir -p /var/run/ganesha
  exec ganesha.nfsd -F -f conf -L "$PWD/log" -p "$PWD/pid"`;

function configuration(home, settings, isFirstStart) {
  const { address, port, directory, lease, minorVersions, namedOwners, realm, flavours } = settings;
  const kerberos = realm
    ? `PrincipalName = "nfs@${settings.serviceHost}"; KeytabPath = "${realm.keytab('nfs')}"; CCacheDir = "${home}";`
    : 'Active_krb5 = false;';
  return `
    NFS_CORE_PARAM { Protocols = 4; NFS_Port = ${port}; Bind_addr = ${address};
      Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }
    NFSV4 { Minor_Versions = ${minorVersions}; Graceless = ${isFirstStart};
      Lease_Lifetime = ${lease}; Grace_Period = ${lease}; RecoveryRoot = "${home}/recovery";
      Only_Numeric_Owners = ${!namedOwners}; IdmapConf = "${home}/idmapd.conf"; DomainName = "${ownerDomain}"; }
    NFS_KRB5 { ${kerberos} }
    EXPORT { Export_Id = 1; Path = "${directory}"; Pseudo = /export; Protocols = 4; Transports = TCP;
      Access_Type = ${settings.readOnly ? 'RO' : 'RW'}; SecType = ${flavours};
      Squash = ${settings.squash ? 'Root_Squash' : 'No_Root_Squash'}; PrivilegedPort = ${settings.secure};
      Attr_Expiration_Time = 0; FSAL { Name = VFS; } ${settings.exportSettings} }
    ${settings.moreConfiguration}`;
}

/** NFS-Ganesha on loopback, exporting a new directory as /export. docs/testing.md lists the options. */
export async function startGanesha(options = {}) {
  const home = temporaryDirectory('ganesha');
  const settings = {
    address: '127.0.0.1',
    port: await freePort(),
    lease: 15,
    minorVersions: [0, 1, 2],
    flavours: options.realm ? ['krb5', 'krb5i', 'krb5p'] : ['sys'],
    secure: false,
    serviceHost: 'localhost',
    exportSettings: '',
    moreConfiguration: '',
    ...options,
    directory: await makeExportDirectory(options.directory ?? join(home, 'export'), options),
  };
  mkdirSync(join(home, 'recovery'));
  writeFileSync(join(home, 'idmapd.conf'), `[General]\nDomain = ${ownerDomain}\nLocal-Realms = LAB.TEST\n`);
  const logFile = join(home, 'log');
  const log = () => (existsSync(logFile) ? readFileSync(logFile, 'utf8') : '');
  let isFirstStart = true;
  const host = settings.realm ? settings.serviceHost : settings.address;
  return superviseServer({ ...settings, host, path: '/export', log }, async () => {
    writeFileSync(join(home, 'conf'), configuration(home, settings, isFirstStart));
    isFirstStart = false;
    rmSync(logFile, { force: true });
    const child = start(['unshare', '--mount', 'bash', '-c', launcher], {
      cwd: home,
      env: settings.realm?.env,
    });
    await child
      .waitUntil(() => log().includes('NFS SERVER INITIALIZED'), 'Ganesha to serve')
      .catch((error) => {
        throw new Error(
          `${error.message}${log()}\nGanesha needs root and \`npm run test:interop\`'s packages.`,
        );
      });
    return child;
  });
}
