import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { answerAndClose } from '../../shared/forward/answer.ts';
import { Forwarder } from '../../shared/forward/forwarder.ts';
import { IdlePool } from '../../shared/forward/idle-pool.ts';
import { refusal } from '../../shared/forward/request.ts';
import { TCP_KEEP_ALIVE_MS, Wire } from '../../shared/forward/wire.ts';
import { Acceptors, BACKLOG } from './acceptors.ts';
import { ClientConnection, type Lanes } from './client-connection.ts';
import { answerTo, type RelayContext, type Swept } from './context.ts';
import { adopt } from './fast/adopt.ts';
import { FastLane } from './fast/fast-lane.ts';
import type { SandboxLink } from './fast/sandbox-link.ts';
import { fastLaneFault } from './fast/self-test.ts';
import { http2Connections } from './http2.ts';
import { OpenSockets } from './open-sockets.ts';
import { DEFAULT_LIMITS, type ListenerOptions } from './options.ts';
import { standardLanes } from './standard-lane.ts';
import { terminateTls } from './tls.ts';

export interface Listener {
  readonly port: number;
  /** False with `relay: 'standard'`, or if this Node failed the self-test. */
  readonly fastLane: boolean;
  /** Only with the fast lane, as it too relies on Node's internals. */
  readonly acceptors: Acceptors | undefined;
  /** Client connections, tunnels included. */
  openConnections(): number;
  /** Closes the idle connections to a sandbox instance. */
  evict(instance: string): void;
  /** Stops accepting, lets open requests and tunnels finish, and closes what is left at the end. */
  drain(timeoutMs: number): Promise<void>;
}

const POWERED_BY = ['Reverse-Proxy-Server-PowerBy', 'OpenSandbox-ingress'];
const MAX_SWEEP_MS = 250;
/** Past the connection limit, this many at a time are told why. The rest are just closed. */
const MAX_BEING_REFUSED = 256;

/** Opens the gateway's port, and relays whatever `decide` lets pass. */
export async function startListener(options: ListenerOptions): Promise<Listener> {
  const { decide, log, observe, trustedProxies } = options;
  const limits = { ...DEFAULT_LIMITS, ...options.limits };
  const own = {
    ownPorts: [...(options.ownPorts ?? [])],
    ownAddress: undefined as string | undefined,
  };
  const forwarder = new Forwarder(
    Object.assign(own, { log, limits, trustedProxies, addResponseHeaders: POWERED_BY }),
  );
  const context: RelayContext = { decide, forwarder, limits, own, log, observe, draining: false };
  const fast = { relay: context, pool: new IdlePool<SandboxLink>() };
  const fastLane = await mayUseFastLane(options);
  const lanes: Lanes = {
    fast: fastLane ? (connection) => new FastLane(fast, connection) : undefined,
    standard: standardLanes(context),
  };

  const swept = new Set<Swept>();
  const serveHttp1 = (wire: Wire): void => void new ClientConnection(wire, context, lanes, swept);
  const serveHttp2 = http2Connections(context, swept);
  const tls =
    options.tls &&
    (await terminateTls(options.tls, limits.headTimeoutMs, log, (socket) =>
      socket.alpnProtocol === 'h2' ? serveHttp2(socket) : serveHttp1(Wire.of(socket)),
    ));

  const clients = new OpenSockets();
  const beingRefused = new OpenSockets();
  const refuse = (socket: Socket): void => {
    observe?.(503, 0, undefined, undefined);
    // A TLS handshake is too dear to spend on a refusal.
    if (tls || beingRefused.size >= MAX_BEING_REFUSED) return void socket.destroy();
    answerAndClose(beingRefused.add(socket), answerTo(refusal(503, 'too many connections')));
  };
  const accept = (socket: Socket): void => {
    if (clients.size >= limits.maxConnections) return refuse(socket);
    if (tls) return tls.accept(clients.add(socket));
    const wire = fastLane ? adopt(socket) : Wire.of(socket);
    clients.add(wire.socket);
    serveHttp1(wire);
  };
  const server = createServer(
    {
      allowHalfOpen: true,
      pauseOnConnect: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: TCP_KEEP_ALIVE_MS,
    },
    accept,
  );
  server.listen({ host: options.host, port: options.port, backlog: BACKLOG });
  await once(server, 'listening').catch((error: unknown) => {
    tls?.close();
    throw error;
  });
  server.on('error', (error) => log.warn(`cannot accept a connection: ${error.message}`));
  const { address, port } = server.address() as AddressInfo;
  own.ownPorts.push(port);
  if (address !== '::' && address !== '0.0.0.0') own.ownAddress = address;
  const acceptors = fastLane ? Acceptors.of(server) : undefined;

  const sweepMs = Math.min(MAX_SWEEP_MS, limits.headTimeoutMs / 4, limits.idleTimeoutMs / 4);
  const sweep = (): void => {
    const now = performance.now();
    for (const connection of swept) connection.sweep(now);
  };
  const sweeper = setInterval(sweep, sweepMs);

  return {
    port,
    fastLane,
    acceptors,
    openConnections: () => clients.size,
    evict(instance) {
      fast.pool.evict(instance);
      forwarder.evict(instance);
    },
    async drain(timeoutMs) {
      context.draining = true;
      server.close();
      acceptors?.close();
      sweep();
      await Promise.all([clients.closeWithin(timeoutMs), beingRefused.closeWithin(0)]);
      clearInterval(sweeper);
      tls?.close();
      fast.pool.clear();
      forwarder.close();
    },
  };
}

async function mayUseFastLane({ relay = 'auto', log }: ListenerOptions): Promise<boolean> {
  if (relay === 'standard') return false;
  const fault = await fastLaneFault();
  if (fault !== undefined) {
    log.warn({ fault }, `the fast lane fails its self-test on Node ${process.version}, and is off`);
  }
  return fault === undefined;
}
