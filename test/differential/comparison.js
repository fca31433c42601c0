// Makes a call on a mount and on the local disk, compares the outcomes, and keeps the log that a failure prints.
import { inspect, isDeepStrictEqual } from 'node:util';

/** An argument that differs between the mount and the local disk: a path, a descriptor or an address. */
export class Pair {
  constructor(label, mount, local) {
    Object.assign(this, { label, mount, local });
  }
}

export function show(value) {
  if (value instanceof Pair) return value.label;
  if (value instanceof Uint8Array) return `${value.length} bytes`;
  if (typeof value === 'string') return value;
  if (Array.isArray(value))
    return `[${value.slice(0, 8).map(show).join(', ')}${value.length > 8 ? ` … ${value.length} in all` : ''}]`;
  if (value?.stamp !== undefined)
    return `${value.length} bytes${value.offset === undefined ? '' : ` at ${value.offset}`}`;
  return inspect(value ?? 0, { breakLength: Infinity });
}

const showOutcome = ({ value, error }) => error ?? show(value);

/** Says where two results part, for those that `show` shortens. */
export function difference(got, right) {
  if (Array.isArray(got) && Array.isArray(right)) {
    const index = right.findIndex((each, at) => !isDeepStrictEqual(each, got[at]));
    return index < 0
      ? ''
      : `; number ${index} is ${show(got[index])}, not ${show(right[index])}${difference(got[index], right[index])}`;
  }
  if (!(got instanceof Uint8Array && right instanceof Uint8Array)) return '';
  const differs = (byte, at) => at < right.length && byte !== right[at];
  const [first, last] = [got.findIndex(differs), got.findLastIndex(differs)];
  if (first < 0) return '';
  const sample = (bytes) => Buffer.from(bytes.subarray(first, first + 6)).toString('hex');
  return `; bytes ${first} to ${last} differ, starting with ${sample(got)} for ${sample(right)}`;
}

export class Comparison {
  lines = [];
  /** The file or tree that the current step is about, and the step's number. */
  subject = '';
  step = 0;
  calls = 0;

  constructor(trace) {
    this.trace = trace;
  }

  note(text) {
    const line = { subject: this.subject, text: `${String(this.step).padStart(4)}  ${text}` };
    this.lines.push(line);
    this.trace?.(line.text);
  }

  /** The last lines that concern the current subject. */
  history(count) {
    const related = this.lines.filter(
      ({ subject, text }) => subject === this.subject || text.includes(this.subject),
    );
    return related
      .slice(-count)
      .map(({ text }) => text)
      .join('\n');
  }

  onLocal(actor, name, ...values) {
    return actor.call(name, ...values.map((value) => (value instanceof Pair ? value.local : value)));
  }

  /** For a call whose outcome is not promised, or that its caller judges. */
  async onMount(actor, name, ...values) {
    const text = `${actor.name}: ${name}(${values.map(show).join(', ')})`;
    let outcome = { error: 'no answer' };
    try {
      outcome = await actor.call(
        name,
        ...values.map((value) => (value instanceof Pair ? value.mount : value)),
      );
      return outcome;
    } finally {
      this.calls++;
      this.note(`${text} = ${showOutcome(outcome)}`);
    }
  }

  requireSame(got, right) {
    if (got.error === right.error && isDeepStrictEqual(got.value, right.value)) return;
    throw new Error(
      `the mount gave ${showOutcome(got)}, and the local disk ${showOutcome(right)}${difference(got.value, right.value)}`,
    );
  }

  async both(actor, name, ...values) {
    const got = await this.onMount(actor, name, ...values);
    this.requireSame(got, await this.onLocal(actor, name, ...values));
    return got;
  }

  /** For a call that must succeed, and gives a descriptor or an address. */
  async make(label, actor, name, ...values) {
    const got = await this.onMount(actor, name, ...values);
    const right = await this.onLocal(actor, name, ...values);
    if (got.error || right.error)
      throw new Error(`the mount gave ${showOutcome(got)}, and the local disk ${showOutcome(right)}`);
    return new Pair(`${label}:${got.value < 1024 ? got.value : 'map'}`, got.value, right.value);
  }
}
