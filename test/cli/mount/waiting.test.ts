import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { systemClock } from '../../../src/base/clock.ts';
import { RemedyError } from '../../../src/base/errors.ts';
import { silentLog } from '../../../src/base/log.ts';
import { retrying } from '../../../src/cli/mount/retry.ts';
import { windDown } from '../../../src/cli/mount/wind-down.ts';

const clock = { ...systemClock, now: () => Date.now() };

beforeEach(() => void vi.useFakeTimers({ now: 0 }));
afterEach(() => void vi.useRealTimers());

async function timed(work: Promise<unknown>) {
  const outcome = work.catch((error) => error).then((value) => ({ value, seconds: clock.now() / 1000 }));
  await vi.runAllTimersAsync();
  return outcome;
}

describe('waiting for a server', () => {
  const refused = new RemedyError('ECONNREFUSED', 'refused', 'start it', { transient: true });
  const upAt = (time: number) => async () => (clock.now() >= time ? 'up' : Promise.reject(refused));
  const how = (milliseconds: number, stop = new AbortController().signal) => ({
    clock,
    milliseconds,
    stop,
    waiting: vi.fn(),
  });

  test('one that comes up after an hour is found within seconds, and its absence is told once', async () => {
    const settings = how(7_200_000);
    const { value, seconds } = await timed(retrying(settings, upAt(3_600_000)));
    expect([value, settings.waiting.mock.calls]).toEqual(['up', [[refused]]]);
    expect(seconds).toBeLessThanOrEqual(3610);
  });

  test.each([0, 120])('it ends with the cause when %i s are up', async (seconds) => {
    expect(await timed(retrying(how(seconds * 1000), upAt(1e9)))).toEqual({ value: refused, seconds });
  });

  test('a failure that waiting cannot repair ends it at once', async () => {
    const missing = new RemedyError('ENOENT', 'no export', 'name another');
    expect(await timed(retrying(how(9000), () => Promise.reject(missing)))).toEqual({
      value: missing,
      seconds: 0,
    });
  });

  test('a stop ends it in the middle of a pause', async () => {
    const stop = new AbortController();
    clock.after(61_000, () => stop.abort());
    expect(await timed(retrying(how(1e9, stop.signal), upAt(1e9)))).toEqual({ value: refused, seconds: 61 });
  });
});

describe('winding down', () => {
  function ending({ flushedAt = 1e12, answers = (): boolean => false, dirty = true, hurriedAt = 1e12 }) {
    const log = { ...silentLog, error: vi.fn() };
    const client = { close: vi.fn(async () => {}), abort: vi.fn() };
    const fileSystem = {
      shutDown: () => new Promise<void>((resolve) => flushedAt < 1e12 && clock.after(flushedAt, resolve)),
      unflushedPaths: () => (dirty && clock.now() < flushedAt ? ['a', 'b'] : []),
      get responding() {
        return answers();
      },
    };
    const hurried = () => clock.now() >= hurriedAt;
    return {
      log,
      client,
      outcome: timed(windDown({ fileSystem, client, mountPoint: '/m', clock, log, linger: 10_000, hurried })),
    };
  }

  test('a slow server that answers gets all the time that the data needs', async () => {
    const { client, outcome } = ending({ flushedAt: 300_000, answers: () => clock.now() % 8000 === 0 });
    expect(await outcome).toEqual({ value: true, seconds: 300 });
    expect([client.close.mock.calls.length, client.abort.mock.calls.length]).toEqual([1, 0]);
  });

  test('a silent server is given up on after linger, and each unflushed file is named', async () => {
    const { client, log, outcome } = ending({});
    expect(await outcome).toEqual({ value: false, seconds: 10.1 });
    expect(log.error.mock.calls.map(([line]) => line.split(';')[0])).toEqual([
      'could not flush /m/a',
      'could not flush /m/b',
    ]);
    expect(client.abort).toHaveBeenCalled();
  });

  test('with nothing to flush, a silent server costs a second', async () => {
    expect(await ending({ dirty: false }).outcome).toEqual({ value: true, seconds: 1.1 });
  });

  test('with nothing to flush, a server that only ever says to wait is not waited for without end', async () => {
    expect(await ending({ dirty: false, answers: () => true }).outcome).toEqual({
      value: true,
      seconds: 30.1,
    });
  });

  test('a second signal ends the wait', async () => {
    expect(await ending({ answers: () => true, hurriedAt: 2000 }).outcome).toEqual({
      value: false,
      seconds: 2,
    });
  });
});
