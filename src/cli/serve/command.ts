import { Command } from 'commander';
import { PERSONALITIES, type Personality, QUIRKS, type QuirkName } from '../../server/quirks/catalogue.ts';
import { withExamples } from '../command-line.ts';
import { packageVersion } from '../package-files.ts';
import { parseChoice, parseInteger } from '../values.ts';
import { addDataServer, parseStripeUnit } from './data-servers.ts';
import type { ServeFlags } from './serve.ts';

function integer(flag: string, least: number, most: number): (text: string) => number {
  return (text) => parseInteger(`${flag} ${text}`, text, least, most);
}

const PERSONALITY_NAMES = Object.keys(PERSONALITIES) as Personality[];
const QUIRK_NAMES = Object.keys(QUIRKS) as QuirkName[];

function addQuirks(text: string, earlier: readonly QuirkName[] = []): QuirkName[] {
  return [...earlier, ...text.split(',').map((name) => parseChoice(`--quirk ${name}`, name, QUIRK_NAMES))];
}

export function serveCommand(): Command {
  const command = new Command('nfs41-serve')
    .summary('export a directory over NFSv4.1 and 4.2, for trials and tests')
    .description(
      'Exports DIR as / until it is stopped. This is a reference and test server, and the peer for the ' +
        "drafts' operations. For production, run knfsd or NFS-Ganesha. It believes the user ID that each " +
        'call states, so whoever can connect can act as any user but root.',
    )
    .version(packageVersion())
    .argument('<DIR>', 'the directory to export')
    .option('--port <N>', 'the TCP port; 0 takes a free one', integer('--port', 0, 65535), 2049)
    .option('--listen <ADDRESS>', 'the address to listen on', '127.0.0.1')
    .option('--read-only', 'refuse every change')
    .option('--no-root-squash', "give a client's root the rights of root, not those of nobody")
    .option(
      '--lease <SECONDS>',
      'the lease, and the grace period after a restart',
      integer('--lease', 1, 3600),
      90,
    )
    .option('--no-delegations', 'grant no delegations; use this if programs also change DIR directly')
    .option('--persist', 'keep reply caches across a restart, for the clients that ask')
    .option('--like <SERVER>', `play another server: ${PERSONALITY_NAMES.join(', ')}`, (text) =>
      parseChoice(`--like ${text}`, text, PERSONALITY_NAMES),
    )
    .option('--quirk <NAME,...>', `differ as some other server does: ${QUIRK_NAMES.join(', ')}`, addQuirks)
    .option(
      '--state <DIRECTORY>',
      'where to keep what a restart needs (default: below ~/.local/state/nfs41-serve)',
    )
    .option(
      '--rdma <PORT>',
      'also listen for RPC-over-RDMA on this port, usually 20049',
      integer('--rdma', 0, 65535),
    )
    .option('--tls-cert <FILE>', 'require RPC-with-TLS, and present this PEM certificate')
    .option('--tls-key <FILE>', 'the private key of --tls-cert')
    .option('--tls-client-ca <FILE>', 'require client certificates signed by this authority')
    .option('--tls-optional', 'with --tls-cert, also answer clients that do not use TLS')
    .option(
      '--data-server <PORT,...>',
      'hand out pNFS layouts, with one more data server on these ports; each is [ADDRESS:]PORT, ' +
        'and =[ADDRESS:]PORT after it is what clients are told instead',
      addDataServer,
    )
    .option(
      '--stripe-unit <SIZE>',
      'the bytes that go to one data server in a row (default: 1M)',
      parseStripeUnit,
    )
    .option('--sparse', 'stripe sparsely, not densely')
    .option('--commit-through-mds', 'have clients send COMMIT to the metadata server')
    .option('--return-on-close', "take a layout back with its client's last CLOSE")
    .option(
      '--control <SOCKET>',
      "take a test's commands, such as to stop a data server, on this Unix socket",
    )
    .option('-v, --verbose', 'log each COMPOUND')
    .action(async (directory: string, flags: ServeFlags) => {
      // Loaded late, so that --help and the manuals need no native code.
      await (await import('./serve.ts')).serve(directory, flags);
    });
  return withExamples(command, [
    ['nfs41-serve ~/shared --port 20490', 'Export a directory to this machine'],
    ['nfs41-mount -o port=20490 127.0.0.1:/ ~/mnt', 'Mount it'],
    ['nfs41-serve ~/trial --port 20490 --like efs', 'Try a program on what Amazon EFS lacks'],
    ['nfs41-serve /srv/data --listen 192.0.2.7 --read-only', 'Let other machines read a directory'],
  ]);
}
