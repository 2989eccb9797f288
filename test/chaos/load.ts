import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent } from 'undici';
import { WebSocket } from 'ws';
import type { TestGateway } from '../support/gateway.ts';

export type Kind = 'http' | 'sse' | 'websocket';

export interface Exchange {
  kind: Kind;
  gateway: TestGateway;
  startedAt: number;
  endedAt: number;
  error?: string;
}

/** Each stream lasts about two seconds, so that some are open whenever a fault strikes. */
const MESSAGES = 10;
const TIMEOUT_MS = 20_000;

/** Steady clients behind a load balancer, which never retry. Every reply is checked for content. */
export class Load {
  readonly exchanges: Exchange[] = [];
  /** The gateways that get new exchanges. */
  readonly rotation: Set<TestGateway>;
  readonly #agent = new Agent();
  readonly #clients: Promise<void>[] = [];
  #running = true;
  #turn = 0;

  constructor(gateways: TestGateway[]) {
    this.rotation = new Set(gateways);
  }

  /** Adds a client that uses `route` (`{id}-{port}`) in one way until `stop`. */
  add(kind: Kind, route: string): void {
    const client = async () => {
      while (this.#running) {
        const gateway = [...this.rotation][this.#turn++ % this.rotation.size];
        const startedAt = performance.now();
        const error = await this.#exchange(kind, gateway, route).then(
          () => undefined,
          (cause) => `${cause}`,
        );
        this.exchanges.push({ kind, gateway, startedAt, endedAt: performance.now(), error });
        await sleep(20);
      }
    };
    this.#clients.push(client());
  }

  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#clients.splice(0));
    await this.#agent.destroy();
  }

  async get(gateway: TestGateway, route: string, path: string, timeoutMs = TIMEOUT_MS) {
    const { statusCode, body } = await this.#agent.request({
      origin: gateway.url,
      path,
      method: 'GET',
      headers: { 'opensandbox-ingress-to': route },
      signal: AbortSignal.timeout(timeoutMs),
    });
    return `${statusCode} ${await body.text()}`;
  }

  async #exchange(kind: Kind, gateway: TestGateway, route: string): Promise<void> {
    const nonce = `/${this.#turn}`;
    if (kind === 'http') return expect(await this.get(gateway, route, nonce), `200 ${nonce}`);
    if (kind === 'sse') {
      const events = Array.from({ length: MESSAGES }, (_, index) => `data: ${index + 1}\n\n`);
      return expect(
        await this.get(gateway, route, `/events/${MESSAGES}`),
        `200 ${events.join('')}`,
      );
    }
    const socket = new WebSocket(gateway.url, { headers: { 'opensandbox-ingress-to': route } });
    const closed = new AbortController();
    socket.on('close', () => closed.abort()).on('error', () => {});
    const timer = setTimeout(() => socket.terminate(), TIMEOUT_MS);
    try {
      await once(socket, 'open', closed);
      for (let count = 0; count < MESSAGES; count++) {
        socket.send(nonce + count);
        expect(`${(await once(socket, 'message', closed))[0]}`, nonce + count);
        await sleep(200);
      }
    } finally {
      clearTimeout(timer);
      socket.close();
    }
  }
}

function expect(actual: string, expected: string): void {
  if (actual !== expected) throw new Error(`got ${JSON.stringify(actual.slice(0, 120))}`);
}
