/** `Promise.withResolvers`, which Node 20 lacks, for a promise that never rejects. */
export function withResolvers<T = void>(): { readonly promise: Promise<T>; resolve(value: T): void } {
  let resolve!: (value: T) => void;
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}
