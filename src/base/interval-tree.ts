// Intervals that may overlap, in a treap: adding, removing and finding one take logarithmic time.

/** Both ends are included. No two intervals in a tree have the same `start` and `group`. */
export interface Interval extends Span {
  readonly group: number;
}

export interface Span {
  readonly start: bigint;
  readonly end: bigint;
}

/** Its start is past its end if they have nothing in common. */
export function intersection(a: Span, b: Span): Span {
  return { start: (a.start > b.start ? a : b).start, end: (a.end < b.end ? a : b).end };
}

interface Node<T> {
  readonly item: T;
  readonly priority: number;
  left: Tree<T>;
  right: Tree<T>;
  /** The highest end in this subtree. */
  reach: bigint;
  /** Whether the whole subtree is in the group of `item`. */
  uniform: boolean;
}

type Tree<T> = Node<T> | undefined;

function precedes(a: Interval, b: Interval): boolean {
  return a.start < b.start || (a.start === b.start && a.group < b.group);
}

function absorb<T extends Interval>(node: Node<T>, child: Tree<T>): void {
  if (!child) return;
  if (child.reach > node.reach) node.reach = child.reach;
  node.uniform &&= child.uniform && child.item.group === node.item.group;
}

function withChildren<T extends Interval>(node: Node<T>, left: Tree<T>, right: Tree<T>): Node<T> {
  node.left = left;
  node.right = right;
  node.reach = node.item.end;
  node.uniform = true;
  absorb(node, left);
  absorb(node, right);
  return node;
}

function insert<T extends Interval>(tree: Tree<T>, node: Node<T>): Node<T> {
  if (!tree) return node;
  if (precedes(node.item, tree.item)) {
    const left = insert(tree.left, node);
    if (left.priority <= tree.priority) return withChildren(tree, left, tree.right);
    return withChildren(left, left.left, withChildren(tree, left.right, tree.right));
  }
  const right = insert(tree.right, node);
  if (right.priority <= tree.priority) return withChildren(tree, tree.left, right);
  return withChildren(right, withChildren(tree, tree.left, right.left), right.right);
}

function join<T extends Interval>(low: Tree<T>, high: Tree<T>): Tree<T> {
  if (!low || !high) return low ?? high;
  return low.priority > high.priority
    ? withChildren(low, low.left, join(low.right, high))
    : withChildren(high, join(low, high.left), high.right);
}

function remove<T extends Interval>(tree: Tree<T>, item: T): Tree<T> {
  if (!tree) return undefined;
  if (tree.item === item) return join(tree.left, tree.right);
  return precedes(item, tree.item)
    ? withChildren(tree, remove(tree.left, item), tree.right)
    : withChildren(tree, tree.left, remove(tree.right, item));
}

function search<T extends Interval>(
  tree: Tree<T>,
  span: Span,
  except: number | undefined,
  accept: (item: T) => boolean,
): T | undefined {
  if (!tree || tree.reach < span.start || (tree.uniform && tree.item.group === except)) return undefined;
  const { item } = tree;
  const lower = search(tree.left, span, except, accept);
  if (lower || item.start > span.end) return lower;
  if (item.end >= span.start && item.group !== except && accept(item)) return item;
  return search(tree.right, span, except, accept);
}

/** Stands in for a random number, so that a run can be repeated. */
function scramble(serial: number): number {
  const once = Math.imul(serial ^ (serial >>> 16), 0x45d9f3b);
  const twice = Math.imul(once ^ (once >>> 16), 0x45d9f3b);
  return (twice ^ (twice >>> 16)) >> 1;
}

const ANY = (): boolean => true;

export class IntervalTree<T extends Interval> {
  private root: Tree<T> = undefined;
  private added = 0;

  get empty(): boolean {
    return this.root === undefined;
  }

  add(item: T): void {
    const priority = scramble(++this.added);
    const node = { item, priority, left: undefined, right: undefined, reach: item.end, uniform: true };
    this.root = insert(this.root, node);
  }

  delete(item: T): void {
    this.root = remove(this.root, item);
  }

  /** The lowest that overlaps `span` and passes `accept`. */
  find(span: Span, accept: (item: T) => boolean = ANY): T | undefined {
    return search(this.root, span, undefined, accept);
  }

  /** The lowest that overlaps `span` and is not in `group`, whose members are skipped by whole subtrees. */
  findOutside(span: Span, group: number | undefined): T | undefined {
    return search(this.root, span, group, ANY);
  }

  /** In ascending order. */
  overlapping(span: Span): T[] {
    const found: T[] = [];
    this.find(span, (item) => found.push(item) < 0);
    return found;
  }
}
