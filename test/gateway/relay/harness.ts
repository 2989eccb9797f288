import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t, { type Test } from 'tap';
import type { Answer, Pass, RequestHead, Verdict } from '../../../gateway/phases/verdict.ts';
import { startListener } from '../../../gateway/relay/listener.ts';
import type { ListenerOptions } from '../../../gateway/relay/options.ts';
import { createLogger } from '../../../shared/logger.ts';
import type { Target } from '../../../shared/route.ts';
import { connectPeer, scriptedSandbox } from '../../shared/forward/peer.ts';
import { eventually } from '../../support/eventually.ts';
import type { Scope } from '../../support/scope.ts';

export const RELAYS = ['auto', 'standard'] as const;

export interface RelayOptions extends Partial<Omit<ListenerOptions, 'decide'>> {
  /** Where `pass` leads. The scripted sandbox by default. */
  target?: Partial<Target>;
  decide?(head: RequestHead, pass: (target?: Partial<Target>) => Pass): Verdict;
}

export function answer(status: number, body: string): Answer {
  return { kind: 'answer', status, headers: ['Content-Type', 'text/plain'], body };
}

/** A listener in front of a scripted sandbox. A failure is explained as 502 or 504, with its name. */
export async function startRelay(t: Test, options: RelayOptions = {}) {
  const sandbox = await scriptedSandbox(t);
  const heads: RequestHead[] = [];
  const statuses: number[] = [];
  let open = 0;
  const passFor = (head: RequestHead, target?: Partial<Target>): Pass => {
    let done = false;
    open++;
    heads.push(head);
    return {
      kind: 'pass',
      target: {
        ...{ host: '127.0.0.1', port: sandbox.port, pathPrefix: '', instance: 'one' },
        ...options.target,
        ...target,
      },
      path: head.url,
      explain: (failure) => answer(failure === 'timeout' ? 504 : 502, failure),
      done() {
        if (done) throw new Error('done was called twice');
        done = true;
        open--;
      },
    };
  };
  const listener = await startListener({
    host: '127.0.0.1',
    port: 0,
    log: createLogger('silent'),
    observe: (status) => statuses.push(status),
    ...options,
    decide: (head) => options.decide?.(head, (target) => passFor(head, target)) ?? passFor(head),
  });
  if (listener.fastLane !== (options.relay !== 'standard')) throw new Error('wrong lane');
  const settled = () => eventually('every exchange to be done', () => open === 0);
  // So every test also checks that `done` is called, however its exchanges ended.
  t.teardown(() => listener.drain(0).then(settled));
  const connect = () => connectPeer(t, listener.port);
  return {
    listener,
    port: listener.port,
    sandbox,
    heads,
    statuses,
    open: () => open,
    settled,
    connect,
    /** Sends from a new client, and gives the new connection that the sandbox gets. */
    async send(text: string) {
      const client = connect().send(text);
      return { client, origin: await sandbox.accept() };
    },
  };
}

export type Relay = Awaited<ReturnType<typeof startRelay>>;

/** One test, run with the fast lane and without. */
export function onBothPaths(
  name: string,
  test: (t: Test, start: (options?: RelayOptions) => Promise<Relay>) => Promise<void>,
): void {
  // The tests spend their time waiting, and share nothing.
  t.jobs = 4;
  for (const relay of RELAYS) {
    void t.test(`${name} (${relay})`, (t) =>
      test(t, (options) => startRelay(t, { relay, ...options })),
    );
  }
}

/** A sandbox that is a real HTTP server. */
export async function nodeSandbox(
  scope: Scope,
  handler?: RequestListener,
): Promise<{ port: number; server: Server }> {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => server.close().closeAllConnections());
  return { port: (server.address() as AddressInfo).port, server };
}

/** For showing that something does not happen. A busy machine makes such a test weaker, not red. */
export const aMoment = () => sleep(100);

/** Writes until the reader has stopped taking any, and returns how much was written by then. */
export async function writeUntilStalled(
  stream: NodeJS.WritableStream,
  data: string | Buffer,
  atMost: number,
): Promise<number> {
  let written = 0;
  while (written < atMost) {
    written += data.length;
    if (stream.write(data)) continue;
    const drained = once(stream, 'drain', { signal: AbortSignal.timeout(300) });
    if (!(await drained.catch(() => undefined))) break;
  }
  return written;
}
