const BUCKETS = 256;

interface Entry<Value> {
  readonly key: number;
  readonly value: Value;
  readonly order: number;
  next: Entry<Value> | undefined;
}

/**
 * Holds what is in flight, under numbers that count up. A Map whose keys keep changing leaves a chain
 * of outgrown tables, which hold on to every value until a full collection. This lets go at once.
 */
export class FlightMap<Value> {
  private readonly buckets = new Array<Entry<Value> | undefined>(BUCKETS).fill(undefined);
  private additions = 0;
  size = 0;

  get(key: number): Value | undefined {
    let entry = this.buckets[key & (BUCKETS - 1)];
    while (entry !== undefined && entry.key !== key) entry = entry.next;
    return entry?.value;
  }

  /** The key must not be in use. */
  add(key: number, value: Value): void {
    const bucket = key & (BUCKETS - 1);
    this.buckets[bucket] = { key, value, order: this.additions++, next: this.buckets[bucket] };
    this.size++;
  }

  /** Removes a value, and yields it. */
  take(key: number): Value | undefined {
    const bucket = key & (BUCKETS - 1);
    let before: Entry<Value> | undefined;
    let entry = this.buckets[bucket];
    for (; entry !== undefined && entry.key !== key; entry = entry.next) before = entry;
    if (entry === undefined) return undefined;
    if (before === undefined) this.buckets[bucket] = entry.next;
    else before.next = entry.next;
    this.size--;
    return entry.value;
  }

  /** A copy, the oldest first. */
  values(): Value[] {
    const entries: Entry<Value>[] = [];
    for (const first of this.buckets) for (let entry = first; entry; entry = entry.next) entries.push(entry);
    return entries.sort((a, b) => a.order - b.order).map(({ value }) => value);
  }

  clear(): void {
    this.buckets.fill(undefined);
    this.size = 0;
  }
}
