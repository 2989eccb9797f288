import type { Logger } from '../../shared/logger.ts';
import type { Database } from './database.ts';
import { HISTORY_TTL_MS, MAX_HISTORY_EVENTS, type History, type HistoryEvent } from './history.ts';

/** The gate's events wait this long for company, so that a storm of them costs few transactions. */
const BATCH_MS = 50;

const OF_SANDBOX = 'FROM sandbox_history WHERE sandbox_id = ?1';
const TRIM = `DELETE ${OF_SANDBOX}
  AND sequence > (SELECT min(sequence) ${OF_SANDBOX})
  AND sequence <= (SELECT sequence ${OF_SANDBOX} ORDER BY sequence DESC
                   LIMIT 1 OFFSET ${MAX_HISTORY_EVENTS - 1})`;

export class SqliteHistory implements History {
  readonly #database: Database;
  readonly #log: Logger;
  readonly #store: (batch: [string, HistoryEvent][]) => void;
  #waiting: [string, HistoryEvent][] = [];
  #timer: NodeJS.Timeout | undefined;
  #flushed: Promise<void> = Promise.resolve();

  constructor(database: Database, log: Logger) {
    this.#database = database;
    this.#log = log;
    const { connection } = database;
    const insert = connection.prepare(
      'INSERT INTO sandbox_history (sandbox_id, event) VALUES (?, ?)',
    );
    const trim = connection.prepare(TRIM);
    this.#store = (batch) => {
      for (const [id, event] of batch) {
        insert.run([id, JSON.stringify(event)]);
        trim.run([id]);
      }
    };
  }

  append(id: string, event: HistoryEvent): void {
    this.#waiting.push([id, event]);
    // Others go at once: the caller's next request may reach another replica.
    if (!event.type.startsWith('renew') || event.cause === 'api') void this.flush();
    else this.#timer ??= setTimeout(() => void this.flush(), BATCH_MS);
  }

  async read(id: string): Promise<HistoryEvent[]> {
    await this.flush();
    const rows = await this.#database.read(() =>
      this.#database.connection.prepare(`SELECT event ${OF_SANDBOX} ORDER BY sequence`).all([id]),
    );
    return (rows as { event: string }[])
      .map((row) => JSON.parse(row.event) as HistoryEvent)
      .sort((first, second) => first.at - second.at);
  }

  flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#flushed = this.#flushed.then(async () => {
      const batch = this.#waiting.splice(0);
      if (batch.length === 0) return;
      await this.#database
        .run(() => this.#store(batch))
        .catch((err: unknown) => this.#log.warn({ err, events: batch.length }, 'history was lost'));
    });
    return this.#flushed;
  }

  /** Forgets sandboxes that have been gone for longer than a history is kept. */
  prune(now: number): Promise<void> {
    // The newest row always stays: revisions count on from it.
    const forgotten = `FROM sandboxes WHERE removed_at < ${now - HISTORY_TTL_MS}
                       AND revision < (SELECT max(revision) FROM sandboxes)`;
    return this.#database.run(() => {
      this.#database.connection.exec(
        `DELETE FROM sandbox_history WHERE sandbox_id IN (SELECT id ${forgotten}); DELETE ${forgotten}`,
      );
    });
  }
}
