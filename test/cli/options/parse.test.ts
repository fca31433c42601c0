import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { adviceOf } from '../../../src/base/advice.ts';
import { MountOptions, portOf, retryTimeOf } from '../../../src/cli/options/mount-options.ts';
import { nameOf } from '../../../src/cli/options/option.ts';
import { parseOptions } from '../../../src/cli/options/parse.ts';
import { OPTION_TABLE } from '../../../src/cli/options/table.ts';
import { UsageError } from '../../../src/cli/usage-error.ts';

const defaultOptions = (): MountOptions => new MountOptions();

const parse = (text: string) => parseOptions(text).options;
const formsOf = (treatment: string) =>
  OPTION_TABLE.filter((group) => group.treatment === treatment).flatMap(({ rows }) =>
    rows.flatMap(({ forms }) => forms),
  );
const sampleOf = (form: string) => form.replace(/\[.*/, '').replace(/\|.*/, '').replace('*', 'thing=1');

describe('mount options', () => {
  test('the defaults are those of nfs(5)', () => {
    const options = parse('');
    expect(options).toMatchObject({ recovery: 'hard', timeout: 60_000, retransmissions: 2, connections: 1 });
    expect(options).toMatchObject({ acregmin: 3000, acregmax: 60_000, acdirmin: 30_000, acdirmax: 60_000 });
    expect([portOf(options), portOf(parse('rdma')), portOf(parse('port=0'))]).toEqual([2049, 20049, 2049]);
    expect([retryTimeOf(options), retryTimeOf(parse('bg'))]).toEqual([120_000, 600_000_000]);
  });

  test.each([
    [
      'nfsvers=4.1,rsize=1048576,wsize=1048576,hard,timeo=600,retrans=2,noresvport,_netdev',
      { minorVersion: 1, privilegedPort: false },
    ],
    [
      'vers=4,minorversion=1,sec=sys,nconnect=4,noatime,nodiratime,intr,nolock,defaults',
      { minorVersion: 1, flavours: ['sys'], connections: 4 },
    ],
    ['rw,_netdev,nofail,x-systemd.automount', {}],
    [
      'rw,relatime,vers=4.2,rsize=524288,namlen=255,hard,proto=tcp,port=0,clientaddr=10.0.0.2,local_lock=none,addr=10.0.0.1',
      { minorVersion: 2, rsize: 524288, address: '10.0.0.1' },
    ],
    [
      'rw,seclabel,softerr,softreval,fatal_neterrors=ENETDOWN:ENETUNREACH,sec=null,mountproto=tcp,nobrowse',
      { recovery: 'softerr', flavours: ['none'] },
    ],
    ['user_id=0,group_id=0,default_permissions,max_read=1048576', { permissions: 'kernel' }],
    ['fsc,fsc=tag,migration,trunkdiscovery,write=eager', {}],
    ['write=wait', { sync: true }],
    ['minorversion=1,vers=4', { minorVersion: 1 }],
    ['uid=1026,gid=0,allow_other', { uid: 1026, gid: 0, allowOther: true, flavours: ['sys'] }],
    ['context="u:r:t:s0:c1,c2"', { labels: { context: 'u:r:t:s0:c1,c2' } }],
    ['v4.1', { minorVersion: 1 }],
    ['proto=rdma6', { transport: 'rdma', family: 6 }],
    ['rdma,tcp,soft,hard,ro,rw,noac,ac', {}],
    ['softerr,timeo=15,retrans=0', { recovery: 'softerr', timeout: 1500, retransmissions: 0 }],
    [
      'noac,actimeo=9',
      { attributeCache: false, acregmin: 0, acregmax: 0, acdirmin: 0, acdirmax: 0, sync: true },
    ],
    ['actimeo=10,acregmin=1', { acregmin: 1000, acregmax: 10_000, acdirmin: 10_000, acdirmax: 10_000 }],
    ['acdirmax=5', { acdirmin: 5000, acdirmax: 5000 }],
    ['rsize=100,wsize=5000', { rsize: 4096, wsize: 4096 }],
    ['rsize=8M,wsize=64KiB,cachesize=1g', { wsize: 65536, cacheSize: 2 ** 30 }],
    ['lookupcache=pos,nocto', { lookupCache: 'positive', closeToOpen: false }],
    ['sec=krb5p:krb5i', { flavours: ['krb5p', 'krb5i'] }],
    ['advice=Random+PREFETCH', { advice: adviceOf('random', 'prefetch') }],
    ['tag=18446744073709551615', { tag: 2n ** 64n - 1n }],
    [
      'trunk=b+[::1]:7',
      {
        trunk: [
          { host: 'b', port: undefined },
          { host: '::1', port: 7 },
        ],
      },
    ],
    ['xprtsec=tls,tls_ca="/a,b=c.pem"', { transportSecurity: 'tls', tls: { ca: '/a,b=c.pem' } }],
    ['suid,dev,noexec,nosymfollow', { suid: true, dev: true, exec: false, symfollow: false }],
    [' ro , ,nodeleg,', { readOnly: true, delegations: false }],
  ])('%s changes what it names and nothing else', (text, changes) => {
    expect(parse(text)).toEqual({ ...defaultOptions(), ...changes });
  });

  test.each([
    ['vers=3', /^vers=3 is refused: .*4\.1 and 4\.2.*; use vers=4\.1/],
    ['nfsvers=4.0', /^nfsvers=4\.0 is refused/],
    ['vers=4,minorversion=0', /^minorversion=0 is refused/],
    ['proto=udp', /^proto=udp is refused: .*UDP; use proto=tcp$/],
    ['proto=sctp', /^proto=sctp is not valid; use one of tcp,/],
    ['nconect=4', /^the option nconect=4 is unknown; did you mean nconnect\?$/],
    ['hrad', /did you mean hard\?$/],
    ['RO', /did you mean ro\?$/],
    ['frobnicate', /frobnicate is unknown; see nfs41-mount --help/],
    ['port', /port needs a value; write it as port=N$/],
    ['port=65536', /^port=65536 is not valid; give a whole number from 0 to 65535$/],
    ['timeo=1.5', /^timeo=1\.5 is not valid/],
    ['nconnect=-1', /^nconnect=-1 is not valid/],
    ['sync,write=soon', /^write=soon is not valid; use one of lazy, eager, wait/],
    ['ro=0', /ro takes no value/],
    ['cachesize=256', /^cachesize=256 is not valid; give a size from 8M/],
    ['sec=sys:', /^sec=sys: is not valid/],
    ['tag=18446744073709551616', /fits in 64 bits/],
    ['advice=fast', /"fast" is not a hint/],
    ['advice=random+sequential_cache', /contradict/],
    ['trunk=fd00::1', /needs brackets; write \[fd00::1\]$/],
    ['tls_ca=/ca.pem', /clear text; add xprtsec=tls$/],
    ['xprtsec=mtls', /add tls_cert=FILE and tls_key=FILE$/],
    ['xprtsec=tls,rdma', /does not work over RDMA/],
    ['uid=4294967295', /from 0 to 4294967294$/],
    ['uid=ann', /^uid=ann is not valid/],
    ['uid=7,sec=krb5p:sys', /cannot be sent under sec=krb5p:sys/],
    ['gid=7,suid', /remove suid$/],
    ['allow_other,driver=fuse-native', /use the default driver$/],
    ['context=a b', /give a label/],
    ['domain="a', /quote that is not closed/],
  ])('%s is a usage error that names the cause', (text, message) => {
    expect(() => parse(text)).toThrow(message);
    expect(() => parse(text)).toThrow(UsageError);
  });

  test('sloppy turns an unknown option into a warning, but does not excuse a refused one', () => {
    expect(parseOptions('frob,sloppy').warnings).toEqual(['the unknown option frob is ignored']);
    expect(() => parse('sloppy,vers=3')).toThrow('refused');
  });

  test('sloppy forgives the refused options that only tune, and no other', () => {
    const { options, warnings } = parseOptions('udp,proto=udp6,sloppy');
    expect(options).toEqual({ ...defaultOptions(), sloppy: true });
    expect(warnings).toHaveLength(2);
    const others = OPTION_TABLE.filter(({ treatment, onlyTunes }) => treatment === 'refused' && !onlyTunes);
    for (const form of others.flatMap(({ rows }) => rows.flatMap(({ forms }) => forms)))
      expect(() => parse(`sloppy,${sampleOf(form)}`), form).toThrow('is refused');
  });

  test.each([
    ...['tls', 'TLS', 'tls=1', 'ssl', 'starttls', 'krb5p', 'kerberos', 'encrypt', 'seal', 'sign', 'iam'],
    ...['xprtsex=tls', 'xprtsec:tls', 'XPRTSEC=tls', 'xprtsec=tsl', 'transport=tls', 'tls_cafile=/ca.pem'],
    ...['sex=krb5p', 'security=krb5', 'sec =krb5i', 'accesspoint=fsap-1', 'cert_serial=1', 'contxt=a_t'],
    ...['RO', 'readonly', 'read-only', 'noexce', 'no_suid', 'udi=7', 'umask=077', 'file_mode=0600'],
    ...['hard ro', 'hard;sec=krb5p', 'x-systemd.automount xprtsec=tls', 'fsc=a sec=krb5p'],
  ])('sloppy does not forgive %s, which asks for protection', (text) => {
    expect(() => parse(`sloppy,${text}`)).toThrow(UsageError);
  });

  test.each([
    ...['addr=10.0.0.1 xprtsec=tls', 'domain=lab;sec=krb5p', 'logfile=/l sec=krb5p'],
    ...['x-systemd.automount ro', 'clientaddr=10.0.0.2;noexec', 'addr=10.0.0.1 tls', 'fsc=a uid=7'],
  ])('%s is refused, since the missing comma would drop a protection', (text) => {
    expect(() => parse(text)).toThrow('is several options');
  });

  test.each(['x-gvfs-name=Photo sync', 'comment="not ro"', 'logfile=/my sync logs/nfs'])(
    'the blank in %s is part of the value',
    (text) => expect(() => parse(text)).not.toThrow(),
  );

  test.each(['readahead=16', 'noquota', 'nconect=4', 'locallocks', 'rwsize=65536', 'no_such=no', 'nosuch'])(
    'sloppy forgives %s',
    (text) => expect(parseOptions(`sloppy,${text}`).warnings).toHaveLength(1),
  );

  test('one error names every bad option', () => {
    expect(() => parse('frob,hard,vers=3,port=x,udp,tls_ca=/ca')).toThrow(
      /^the options have 5 faults: \(1\) .*frob.*\(2\) vers=3.*\(3\) port=x.*\(4\) udp.*\(5\) tls_ca.*$/,
    );
  });

  test('each option that is listed as without effect is accepted and changes nothing', () => {
    for (const form of formsOf('without effect'))
      expect(parse(sampleOf(form)), form).toEqual(defaultOptions());
  });

  test('each option that is listed as refused is refused by name, with a reason and a remedy', () => {
    for (const form of formsOf('refused')) {
      expect(() => parse(sampleOf(form))).toThrow(
        new RegExp(`^${nameOf(form)}\\S* is refused: [^;]+; [^;]+$`),
      );
    }
  });

  test('any text gives options or a usage error', () => {
    const word = fc.constantFrom(...formsOf('honoured').map(nameOf), '__proto__', '');
    const item = fc.tuple(word, fc.constantFrom('', '='), fc.oneof(fc.string(), fc.nat().map(String)));
    const outcome = (text: string) => {
      try {
        return !Object.values(parse(text)).some(Number.isNaN);
      } catch (error) {
        return error instanceof UsageError;
      }
    };
    const property = fc.property(fc.array(item, { maxLength: 3 }), (items) =>
      outcome(items.map((parts) => parts.join('')).join(',')),
    );
    fc.assert(property, { seed: 41, numRuns: 1000 });
  });
});
