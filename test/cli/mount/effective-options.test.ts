import { expect, test } from 'vitest';
import { effectiveOptions } from '../../../src/cli/mount/effective-options.ts';
import { HONOURED } from '../../../src/cli/options/honoured.ts';
import { parseOptions } from '../../../src/cli/options/parse.ts';

const parse = (text: string) => parseOptions(text).options;
const shown = (text: string, inherited = false) => effectiveOptions(parse(text), text, inherited);

test('the defaults are spelt out, and values show as they were adjusted', () => {
  expect(shown('rsize=5000,noac,soft,hard,intr')).toMatch(
    /^vers=4,proto=tcp,port=2049,.*,hard,timeo=600,.*,rsize=4096,.*,acregmax=0,.*,sync,.*,nosuid,nodev,/,
  );
});

const LINES = [
  'v4.1,proto=rdma6,addr=::1,port=7,noresvport,nconnect=2,trunk=b+[::1]:7,backchannel=dedicated,slots=3,softerr',
  'timeo=5,retrans=1,bg,linger=1,sec=krb5p:none,xprtsec=mtls,tls_cert="/a,b",tls_key=/k,domain=d,suid,dev',
  'uid=0,gid=2,permissions=kernel,userns_ids=inside,mounter=outside,cachesize=9M,rsize=8k,wsize=4k,noac,nocto',
  'lookupcache=pos,local_lock=all,nodeleg,advice=random+prefetch,tag=0,noextensions,ro,noexec,nosymfollow',
  'context="u:r:t:s0:c1,c2",loglevel=debug,logfile=/l',
].map((line) => `port=1,retry=3,allow_other,${line}`);

test('they can be given to -o again, and mean the same', () => {
  for (const line of LINES) expect(parse(shown(line))).toEqual(parse(line));
});

test('no option of the table is lost', () => {
  const forms = HONOURED.flatMap(({ rows }) => rows.flatMap((row) => row.forms));
  const words = forms.filter((form) => /^\w+(=N)?$/.test(form)).map((form) => form.replace('=N', '=7'));
  expect(words).toEqual(expect.arrayContaining(['noguess', 'max_delegations=7']));
  for (const word of words) {
    const { port, retry, allowOther, ...asked } = parse(word);
    expect(parse(shown(word)), word).toMatchObject(asked);
  }
});

test("on /dev/fd/N the mounter's flags are not claimed", () => {
  for (const line of ['', 'suid,dev']) expect(shown(line, true)).not.toMatch(/suid|dev|exec|symfollow/);
});
