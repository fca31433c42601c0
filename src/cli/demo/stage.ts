// The demo's temporary directory, server and mounts.
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { silentLog } from '../../base/log.ts';
import { removeMounts } from '../../fuse/mount-point.ts';
import { mountAt } from '../../sys/fuse/mount.ts';
import { packagePath } from '../package-files.ts';
import { Child } from './child.ts';

function ours(command: string, words: readonly string[]): Child {
  return new Child(process.execPath, [packagePath(`bin/${command}`), ...words]);
}

export class Stage {
  readonly directory = realpathSync(mkdtempSync(join(tmpdir(), 'nfs41-demo-')));
  readonly exported = join(this.directory, 'export');
  port = '0';
  private server: Child | undefined;
  private readonly mounts = new Map<string, Child>();
  private readonly commands: Child[] = [];

  async serve(): Promise<void> {
    mkdirSync(this.exported, { recursive: true });
    const flags = [
      '--port',
      this.port,
      '--no-root-squash',
      '--lease',
      '15',
      '--state',
      join(this.directory, 'state'),
    ];
    this.server = ours('nfs41-serve', [this.exported, ...flags]);
    this.port = (await this.server.says(/^serving .*:(\d+)\n/m))[1] as string;
  }

  async crashServer(): Promise<void> {
    await this.server?.stop('SIGKILL');
  }

  /** Returns the mount point. */
  async mount(name: string): Promise<string> {
    const path = join(this.directory, name);
    mkdirSync(path);
    const daemon = ours('nfs41-mount', [
      '--foreground',
      '-o',
      // The server shares our user namespace, if there is one.
      `port=${this.port},retry=0,linger=3,userns_ids=inside`,
      '127.0.0.1:/',
      path,
    ]);
    this.mounts.set(path, daemon);
    await daemon.says(/mounted 127/);
    return path;
  }

  start(program: string, words: readonly string[]): Child {
    const command = new Child(program, words);
    this.commands.push(command);
    return command;
  }

  ctl(...words: readonly string[]): Promise<string> {
    return this.start(process.execPath, [packagePath('bin/nfs41ctl'), ...words]).succeeded();
  }

  /** The mounts go first, while there is a server to take their last calls. */
  async clear(): Promise<void> {
    await Promise.all([...this.commands, ...this.mounts.values()].map((child) => child.stop()));
    for (const path of this.mounts.keys()) {
      const dead = mountAt(path);
      if (dead) removeMounts(dead.device, 'ended', silentLog);
    }
    await this.server?.stop();
    rmSync(this.directory, { recursive: true, force: true });
  }
}
