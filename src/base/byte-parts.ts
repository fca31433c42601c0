/** The bytes from `start` to `end` of what `parts` hold together, with no copy. */
export function sliceParts(parts: readonly Buffer[], start: number, end: number): Buffer[] {
  const slice: Buffer[] = [];
  let at = 0;
  for (const part of parts) {
    if (at >= end) break;
    if (at + part.length > start) slice.push(part.subarray(Math.max(0, start - at), end - at));
    at += part.length;
  }
  return slice;
}
