// What the keeper reads of a journal that no daemon could take over.
import { type ByteString, printable } from '../../base/byte-string.ts';
import { type Journal, Kind } from '../journal/journal.ts';
import type { ExtentRow } from './dirty-data.ts';
import type { NodeRow } from './nodes.ts';
import type { FileRow } from './open-files.ts';

/** The files with unflushed data, for a person, from the mount point. */
export function unflushedPaths(journal: Journal): string[] {
  const nodes = new Map(journal.peek<NodeRow>(Kind.node).map(({ row }) => [row[0], row]));
  const files = new Map(journal.peek<FileRow>(Kind.file).map(({ row }) => [row[0], row[1]]));
  const unflushed = new Set(journal.peek<ExtentRow>(Kind.extent).map(({ row }) => files.get(row[0])));
  return [...unflushed].map((node) => {
    const lineage = new Set<NodeRow>();
    for (let row = nodes.get(node ?? 0); row && !lineage.has(row); row = nodes.get(row[5] ?? 0))
      lineage.add(row);
    return [...lineage]
      .map((row) => printable(row[6] ?? ('?' as ByteString)))
      .reverse()
      .join('/');
  });
}
