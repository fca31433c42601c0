// Says what a failure to resolve, connect or listen means, and what to do about it.
import { RemedyError } from '../base/errors.ts';
import { messageOf } from '../base/log.ts';

const TRANSIENT = { transient: true };

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

export function hostText(host: string): string {
  return host.includes(':') ? `[${host}]` : host;
}

export function hostAndPort(host: string, port: number): string {
  return `${hostText(host)}:${port}`;
}

export function resolveFailure(host: string, error: unknown): RemedyError {
  const code = codeOf(error);
  return new RemedyError(
    'EHOSTUNREACH',
    `cannot resolve the name ${host} (${code ?? messageOf(error)})`,
    "check its spelling and DNS, or give the server's address",
    { transient: code === 'EAI_AGAIN' },
  );
}

export function connectFailure(where: string, error: unknown): RemedyError {
  if (error instanceof RemedyError) return error;
  const code = codeOf(error);
  switch (code) {
    case 'ECONNREFUSED':
      return new RemedyError(
        code,
        `${where} refused the connection`,
        'check that the NFS server is running and listens on that port (option port=)',
        TRANSIENT,
      );
    case 'ETIMEDOUT':
      return new RemedyError(
        code,
        `${where} did not answer`,
        'check that the server is up and that no firewall blocks the port',
        TRANSIENT,
      );
    case 'EHOSTUNREACH':
    case 'ENETUNREACH':
      return new RemedyError(
        code,
        `there is no route to ${where}`,
        'check the address and the network',
        TRANSIENT,
      );
    case 'EACCES':
    case 'EPERM':
      return new RemedyError(code, `this machine forbids connecting to ${where}`, 'check its firewall');
    default:
      return new RemedyError(
        'EIO',
        `cannot connect to ${where} (${code ?? messageOf(error)})`,
        'check the address, the network and the server',
        TRANSIENT,
      );
  }
}

export function listenFailure(where: string, error: unknown): RemedyError {
  const code = codeOf(error);
  switch (code) {
    case 'EADDRINUSE':
      return new RemedyError(code, `${where} is in use`, 'stop what listens there, or choose another port');
    case 'EACCES':
      return new RemedyError(code, `listening on ${where} needs root`, 'choose a port above 1023');
    default:
      return new RemedyError(
        'EADDRNOTAVAIL',
        `cannot listen on ${where} (${code ?? messageOf(error)})`,
        'give an address that this machine has',
      );
  }
}
