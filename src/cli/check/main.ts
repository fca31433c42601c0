// Runs `nfs41ctl check`.
import { release } from 'node:os';
import { oneLine } from '../../base/byte-string.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { walk } from '../../vfs/server/export.ts';
import { parseExport } from '../mount/request.ts';
import { packageVersion } from '../package-files.ts';
import { LevelledLog } from '../stream-log.ts';
import { UsageError } from '../usage-error.ts';
import { flavours, reachability, sourcePort, versions } from './connection-checks.ts';
import { checkExport, checkState } from './export-checks.ts';
import { Findings, ok, type Report, reportText } from './report.ts';
import { type Target, type Visitor, visit } from './visitor.ts';
import { checkWriting } from './write-checks.ts';

export interface CheckFlags {
  readonly options?: string;
  readonly write?: true;
  readonly json?: true;
}

/** Somebody is waiting, so a silent server gets less time than under a mount. `-o` may give more. */
const PATIENCE = 'timeo=100,retrans=1';
const TIMEOUTS_PER_CHECK = 30;
const LOG_LINES = 100;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

async function checkServer(findings: Findings, target: Target, write: boolean): Promise<void> {
  const { options } = target.request;
  if (!(await findings.check('reachable', () => reachability(target)))) return;
  let visitor!: Visitor;
  let root!: FileHandle;
  try {
    const found = await findings.check('export', async () => {
      visitor = await visit(target);
      [root] = await walk(visitor.client, visitor.exportPath);
      return ok(`found, on a server that calls itself ${visitor.client.status().serverOwner}`);
    });
    if (!found) return;
    await findings.check('versions', () => versions(target, visitor));
    await findings.check('source port', () => sourcePort(target));
    await findings.check('flavours', () => flavours(target, visitor, root));
    await checkExport(findings, visitor, root, options.domain);
    if (!write || !(await checkWriting(findings, target, visitor))) await checkState(findings, visitor, root);
  } finally {
    await visitor?.leave();
  }
}

export async function runCheck(source: string, { options = '', write, json }: CheckFlags): Promise<void> {
  const request = parseExport(source, options ? `${PATIENCE},${options}` : PATIENCE);
  if (write && request.options.readOnly)
    throw new UsageError('--write cannot go with the option ro', 'remove one of them');
  for (const warning of request.warnings) process.stderr.write(`nfs41ctl: warning: ${oneLine(warning)}\n`);
  const lines: string[] = [];
  const log = new LevelledLog('warning', (_, line) => lines.length < LOG_LINES && lines.push(line));
  // The first signal leaves time to remove the scratch directory. A second one ends the process.
  const stopping = new AbortController();
  const stop = (): void => {
    for (const signal of STOP_SIGNALS) process.off(signal, stop);
    stopping.abort();
  };
  for (const signal of STOP_SIGNALS) process.on(signal, stop);

  const findings = new Findings(stopping.signal, TIMEOUTS_PER_CHECK * request.options.timeout);
  await checkServer(findings, { request, log, stop: stopping.signal }, write === true);
  const all = [...findings.all];
  const report: Report = {
    format: 1,
    client: { version: packageVersion(), node: process.versions.node, kernel: release() },
    source,
    options,
    ok: !stopping.signal.aborted && all.every(([, { result }]) => result !== 'failed'),
    checks: all.map(([name, { result, detail, facts }]) => ({ name, result, detail, facts })),
    advice: all.flatMap(([, { advice }]) => advice ?? []),
    log: lines,
  };
  // This ends a connection attempt that was given up on.
  stop();
  process.stdout.write(json ? `${JSON.stringify(report, undefined, 2)}\n` : reportText(report));
  if (!report.ok) process.exitCode = 1;
}
