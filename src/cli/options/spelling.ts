/** The word that `typed` is most likely a typo for, if any is near. */
export function closestWord(
  typed: string,
  words: readonly string[],
  mostEdits: number = typed.length > 4 ? 2 : 1,
): string | undefined {
  let closest: string | undefined;
  let least = mostEdits + 1;
  for (const word of words) {
    if (Math.abs(word.length - typed.length) >= least) continue;
    const distance = editDistance(typed.toLowerCase(), word.toLowerCase());
    if (distance < least) [closest, least] = [word, distance];
  }
  return closest;
}

/** Levenshtein's distance, with a swap of neighbours counted as one edit. */
function editDistance(from: string, to: string): number {
  const rows: number[][] = [];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Number.POSITIVE_INFINITY;
  for (let i = 0; i <= from.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= to.length; j++) {
      const swapped = from[i - 1] === to[j - 2] && from[i - 2] === to[j - 1];
      const replace = at(i - 1, j - 1) + (from[i - 1] === to[j - 1] ? 0 : 1);
      row.push(
        Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, replace, swapped ? at(i - 2, j - 2) + 1 : replace),
      );
    }
  }
  return at(from.length, to.length);
}
