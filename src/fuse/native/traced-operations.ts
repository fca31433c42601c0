// Describes libfuse's operations to the tracer. They do not say which process calls.
import { utf8 } from '../../base/byte-string.ts';
import { CONTROL_PREFIX } from '../../vfs/control/arguments.ts';
import type { RequestTracer, Span, TracedRequest } from '../../vfs/trace-hooks.ts';

/** As the default driver names them. */
const SYSTEM_CALLS: Readonly<Record<string, string>> = {
  flush: 'close',
  getattr: 'stat',
  fgetattr: 'stat',
  chmod: 'setattr',
  chown: 'setattr',
  truncate: 'setattr',
  ftruncate: 'setattr',
  utimens: 'setattr',
};

export function beginSpan(
  tracer: RequestTracer,
  uid: number,
  name: string,
  parameters: readonly unknown[],
): Span | undefined {
  const [first, second] = parameters;
  if (name === 'getxattr' && String(second).startsWith(CONTROL_PREFIX)) return undefined;
  const path = name === 'symlink' ? second : first;
  const place = { path: utf8(typeof path === 'string' ? path : '/') };
  const request: TracedRequest = { call: SYSTEM_CALLS[name] ?? name, uid, threadId: 0, place };
  if (name === 'rename' || name === 'link') request.target = { path: utf8(String(second)) };
  if (name === 'read' || name === 'write') {
    const [size = 0, low = 0, high = 0] = parameters.slice(3) as number[];
    request.offset = BigInt(low) + (BigInt(high) << 32n);
    request.size = size;
  }
  return tracer.begin(request);
}
