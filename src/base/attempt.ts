/** The result of `action`, or `undefined` if it throws: for a file or call that may well be missing. */
export function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
