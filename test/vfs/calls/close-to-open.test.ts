import { constants, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inWorld } from '../../model/world.ts';

const { O_WRONLY } = constants;
const WITHOUT_DELEGATIONS = { server: { delegations: false } };

test("a change that a listing saw first still reaches the kernel's size at the next open", () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [{ kernel, fs }], directory }) => {
    writeFileSync(join(directory, 'f'), 'old');
    await kernel.child(1, 'f');
    writeFileSync(join(directory, 'f'), 'much longer');
    // A listing that the kernel takes no attributes from.
    await fs.readdir(await fs.opendir(kernel.caller, 1), 0, () => true);
    expect(String(await kernel.readFile('f'))).toBe('much longer');
  }));

test("another client's write between two of ours is seen by the next open", () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [a, b] }) => {
    await a.kernel.writeFile('f', Buffer.from('....'));
    const ours = await a.kernel.open('f', constants.O_RDWR);
    await a.kernel.read(ours);
    const theirs = await b.kernel.open('f', O_WRONLY);
    await b.kernel.write(theirs, 3, Buffer.from('B'));
    await b.kernel.close(theirs);
    await a.kernel.write(ours, 0, Buffer.from('A'));
    await a.kernel.close(ours);
    expect(String(await a.kernel.readFile('f'))).toBe('A..B');
  }));

test("an open sees another client's truncate, also while we have unflushed data", () =>
  inWorld(WITHOUT_DELEGATIONS, async ({ mounts: [a, b] }) => {
    await a.kernel.writeFile('f', Buffer.from('long text'));
    const ours = await a.kernel.open('f', constants.O_RDWR);
    await b.kernel.writeFile('f', Buffer.from('ab'));
    await a.kernel.write(ours, 0, Buffer.from('A'));
    expect(String(await a.kernel.readFile('f'))).toBe('Ab');
  }));
