import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Command } from './process-group.ts';
import { MAX_LOG_BYTES } from '../runtime.ts';

/** `pid` and `exit` are the group leader's; `frozen` and `stopped` are marks left by the server. */
type Note = 'pid' | 'exit' | 'frozen' | 'stopped';

/** One sandbox on disk: its files in `work/`, and beside them all that is needed to find it again. */
export class Folder {
  readonly path: string;
  readonly work: string;
  readonly log: string;

  constructor(root: string, id: string) {
    this.path = join(root, id);
    this.work = join(this.path, 'work');
    this.log = join(this.path, 'output.log');
  }

  exists(): boolean {
    return existsSync(this.path);
  }

  create(command: Command): void {
    mkdirSync(this.work, { recursive: true, mode: 0o700 });
    writeFileSync(join(this.path, 'command.json'), JSON.stringify(command), { mode: 0o600 });
  }

  command(): Command {
    return JSON.parse(readFileSync(join(this.path, 'command.json'), 'utf8')) as Command;
  }

  pid(): number | undefined {
    const pid = this.#number('pid');
    // As a group, 0 is our own and 1 is everybody.
    return pid !== undefined && pid > 1 ? pid : undefined;
  }

  exitStatus(): number | undefined {
    return this.#number('exit');
  }

  mark(note: Note): void {
    writeFileSync(join(this.path, note), '');
  }

  unmark(...notes: Note[]): void {
    for (const note of notes) rmSync(join(this.path, note), { force: true });
  }

  /** When the note was written, if it is there. */
  markedAt(note: Note): number | undefined {
    const stats = statSync(join(this.path, note), { throwIfNoEntry: false });
    return stats && Math.floor(stats.mtimeMs);
  }

  async tail(lines: number): Promise<string> {
    if (!existsSync(this.log)) return '';
    const file = await open(this.log);
    try {
      const { size } = await file.stat();
      const length = Math.min(size, MAX_LOG_BYTES);
      const { buffer } = await file.read(Buffer.alloc(length), 0, length, size - length);
      return buffer
        .toString()
        .split(/(?<=\n)/)
        .slice(-lines)
        .join('');
    } finally {
      await file.close();
    }
  }

  async remove(): Promise<void> {
    const remove = (): Promise<void> =>
      rm(this.path, { recursive: true, force: true, maxRetries: 3 });
    await remove().catch(async () => {
      // Tools such as Go's module cache leave folders that even their owner may not change.
      await promisify(execFile)('chmod', ['-R', 'u+rwX', this.path]);
      await remove();
    });
  }

  #number(note: Note): number | undefined {
    if (this.markedAt(note) === undefined) return undefined;
    const text = readFileSync(join(this.path, note), 'utf8');
    // Without its line end, it is still being written.
    return /^\d+\n$/.test(text) ? Number(text) : undefined;
  }
}
