// Whether the server answers, and on what terms it lets a client in.
import { systemClock as clock } from '../../base/clock.ts';
import { hasErrno, RemedyError } from '../../base/errors.ts';
import { mountFailure } from '../../client/mount-failure.ts';
import { flavorsOf } from '../../client/security/secinfo.ts';
import {
  LOOKUPP,
  PUTFH,
  SECINFO,
  SECINFO_NO_NAME,
  type Secinfo,
  SecinfoStyle,
} from '../../protocol/operations/names.ts';
import { NfsError } from '../../protocol/status.ts';
import { type FileHandle, NFS_PROGRAM, NFS_VERSION, Procedure } from '../../protocol/types.ts';
import { authNone } from '../../rpc/auth/auth-sys.ts';
import { RpcError } from '../../rpc/channel.ts';
import { connector } from '../../rpc/endpoint.ts';
import { XdrWriter } from '../../xdr/writer.ts';
import { pathsOf } from '../mount/paths.ts';
import type { MountOptions } from '../options/mount-options.ts';
import { advising, errorText, type Finding, note, ok, untried } from './report.ts';
import { type Target, type Visitor, visit } from './visitor.ts';

const NULL_CALL = { program: NFS_PROGRAM, version: NFS_VERSION, procedure: Procedure.NULL };

export async function reachability({ request, stop }: Target): Promise<Finding> {
  const { name, dialer } = (await pathsOf(request))[0] as Awaited<ReturnType<typeof pathsOf>>[number];
  const channel = await connector(dialer, authNone)(async () => undefined);
  const { timeout } = request.options;
  let silent = false;
  const hangUp = (): void => channel.close();
  const deadline = clock.after(timeout, () => {
    silent = true;
    hangUp();
  });
  stop.addEventListener('abort', hangUp);
  const sent = clock.now();
  try {
    await channel.call({
      ...NULL_CALL,
      credential: undefined,
      args: new XdrWriter().finish(),
      resultsLimit: 0,
    });
  } catch (error) {
    if (stop.aborted) return untried('interrupted');
    if (silent) {
      const cause = `${name} took the connection but did not answer in ${timeout / 1000} s`;
      throw new RemedyError('ETIMEDOUT', cause, 'check that it is a running NFS server, or raise timeo');
    }
    // A server that wants better credentials has answered.
    if (!(error instanceof RpcError && error.refusal === 'AUTH_ERROR')) throw mountFailure(name, error);
  } finally {
    deadline.cancel();
    stop.removeEventListener('abort', hangUp);
    hangUp();
  }
  const milliseconds = Number((clock.now() - sent).toFixed(1));
  const { kind: transport, peer } = channel.connection;
  return ok(`${transport} to ${peer.address} port ${peer.port}, ${milliseconds} ms`, {
    transport,
    ...peer,
    milliseconds,
  });
}

/** Why a client with these options does not get to the export, if it does not. */
async function refusalWith(target: Target, changes: Partial<MountOptions>): Promise<unknown> {
  try {
    await (await visit(target, changes)).leave();
    return undefined;
  } catch (error) {
    if (hasErrno(error, 'ETIMEDOUT') || target.stop.aborted) throw error;
    return error;
  }
}

export async function versions(target: Target, { client }: Visitor): Promise<Finding> {
  const other = client.minorVersion === 2 ? 1 : 2;
  const refusal = await refusalWith(target, { minorVersion: other });
  if (!refusal) return ok('4.1 and 4.2', { versions: ['4.1', '4.2'] });
  const only = `4.${client.minorVersion}`;
  const why = hasErrno(refusal, 'EPROTONOSUPPORT') ? '' : ` (4.${other}: ${errorText(refusal)})`;
  if (other === 1) return ok(`${only} only${why}`, { versions: [only] });
  const finding = note(`${only} only${why}, so no extended attributes, holes or copies on the server`, {
    versions: [only],
  });
  return target.request.options.minorVersion
    ? finding
    : advising('vers=4.1', 'saves asking for 4.2', finding);
}

export async function sourcePort(target: Target): Promise<Finding> {
  if (target.request.options.transport === 'rdma') return untried('RDMA has no privileged ports');
  if (!(await refusalWith(target, { privilegedPort: false })))
    return ok('any, so a mount needs no root', { privileged: false });
  const finding = note('must be below 1024, so only root can mount', { privileged: true });
  return target.request.options.privilegedPort
    ? finding
    : advising('resvport', 'the export refuses other source ports', finding);
}

export async function flavours(
  { request }: Target,
  { client, security }: Visitor,
  root: FileHandle,
): Promise<Finding> {
  const name = request.source.exportPath.at(-1);
  const queries = [[SECINFO_NO_NAME(SecinfoStyle.CURRENT_FH)], ...(name ? [[LOOKUPP(), SECINFO(name)]] : [])];
  const inUse = security.flavor;
  for (const query of queries) {
    const outcome = await client.trySend(client.machine, [PUTFH(root), ...query], { probe: true });
    if (!outcome.ok && outcome.error instanceof NfsError) continue;
    if (!outcome.ok) throw outcome.error;
    const offered = flavorsOf(outcome.results.at(-1) as readonly Secinfo[]);
    return ok(`${offered.join(', ') || 'none that we know'}; using ${inUse}`, { offered, inUse });
  }
  return note(`the server does not list them; using ${inUse}`, { inUse });
}
