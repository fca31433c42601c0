import { expect, test } from 'vitest';
import { effectiveOptions } from '../../../src/cli/mount/effective-options.ts';
import { parseOptions } from '../../../src/cli/options/parse.ts';

const parse = (text: string) => parseOptions(text).options;

test('the defaults are spelt out, and values show as they were adjusted', () => {
  expect(effectiveOptions(parse('rsize=5000,noac,soft,hard,intr'))).toMatch(
    /^vers=4,proto=tcp,port=2049,.*,hard,timeo=600,.*,rsize=4096,.*,acregmax=0,.*,sync,.*,nosuid,nodev,/,
  );
});

const LINES = [
  'v4.1,proto=rdma6,addr=::1,port=7,noresvport,nconnect=2,trunk=b+[::1]:7,backchannel=dedicated,slots=3,softerr',
  'timeo=5,retrans=1,bg,linger=1,sec=krb5p:none,xprtsec=mtls,tls_cert="/a,b",tls_key=/k,domain=d,suid,dev',
  'uid=0,gid=2,permissions=kernel,userns_ids=inside,mounter=outside,cachesize=9M,rsize=8k,wsize=4k,noac,nocto',
  'lookupcache=pos,local_lock=all,nodeleg,advice=random+prefetch,tag=0,noextensions,ro,noexec,nosymfollow',
  'context="u:r:t:s0:c1,c2",loglevel=debug,logfile=/l',
].map((line) => parse(`port=1,retry=3,allow_other,${line}`));

test('they can be given to -o again, and mean the same', () => {
  for (const options of LINES) expect(parse(effectiveOptions(options))).toEqual(options);
});
