import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { answerBytes } from '../../shared/forward/answer.ts';
import { headTooLarge, readRequest, refusal, type Request } from '../../shared/forward/request.ts';
import { headWithoutOffer } from '../../shared/forward/upgrade-offer.ts';
import type { ClientConnection } from './client-connection.ts';
import { CLIENT_LEFT, startTime, type RelayContext } from './context.ts';
import { LaneSocket } from './lane-socket.ts';
import type { Lane } from './lane.ts';
import { serve, whenSettled, type Served } from './serve.ts';
import { StandInLine } from './stand-in-line.ts';

const laneOf = new WeakMap<Duplex, StandardLane>();

/** Returns the maker of a listener's standard lanes, which share one server that never listens. */
export function standardLanes(context: RelayContext): (connection: ClientConnection) => Lane {
  const server = createServer({
    maxHeaderSize: context.limits.maxHeadBytes,
    // Not even if NODE_OPTIONS asks for it.
    insecureHTTPParser: false,
    requireHostHeader: false,
  });
  server.keepAliveTimeout = 0;
  server.maxHeadersCount = 0;
  for (const event of ['request', 'checkContinue', 'checkExpectation']) {
    server.on(event, (req: IncomingMessage, res: ServerResponse) =>
      laneOf.get(req.socket)?.onRequest(req, res),
    );
  }
  for (const event of ['upgrade', 'connect']) {
    server.on(event, (req: IncomingMessage) => laneOf.get(req.socket)?.onUpgrade(req));
  }
  server.on('clientError', (error, socket) => laneOf.get(socket)?.onMalformed(error));
  return (connection) => new StandardLane(context, server, connection);
}

/** Relays any request, with `node:http` and the forwarder. */
class StandardLane implements Lane {
  readonly #context: RelayContext;
  readonly #server: Server;
  readonly #connection: ClientConnection;
  readonly #standIn = new StandInLine();
  #socket: LaneSocket | undefined;
  #req: IncomingMessage | undefined;
  #res: ServerResponse | undefined;
  #served: Served | undefined;
  #stopWaiting: (() => void) | undefined;

  constructor(context: RelayContext, server: Server, connection: ClientConnection) {
    this.#context = context;
    this.#server = server;
    this.#connection = connection;
  }

  get responding(): boolean {
    return this.#res?.headersSent ?? false;
  }

  readHead(piece: Buffer): boolean {
    if (this.#socket === undefined) {
      this.#socket = new LaneSocket(this.#connection);
      laneOf.set(this.#socket, this);
      this.#server.emit('connection', this.#socket);
    }
    this.#socket.feed(this.#standIn.translate(piece));
    return true;
  }

  readBody(piece: Buffer): boolean {
    this.#socket?.feed(piece);
    return this.#req?.complete ?? false;
  }

  onDrain(): void {
    this.#socket?.onDrain();
  }

  onDraining(): void {
    if (this.#res?.headersSent === false) this.#res.shouldKeepAlive = false;
  }

  halfClose(): void {
    if (this.#served) this.#served.halfClose();
    else this.#connection.close();
  }

  close(): void {
    this.#stopWaiting?.();
    this.#dropSocket();
  }

  onRequest(req: IncomingMessage, res: ServerResponse): void {
    this.#standIn.restore(req);
    const request = this.#begin(req);
    if (request === undefined) return;
    this.#req = req;
    this.#res = res;
    if (this.#context.draining) this.onDraining();
    // Node's own listener runs first, and ends the socket if this response was the last.
    res.on('finish', () => this.#connection.endResponse(this.#socket?.writable ?? false));
    this.#served = serve(this.#context, req, res, request);
  }

  onUpgrade(req: IncomingMessage): void {
    this.#standIn.restore(req);
    // Node has taken its parser off the socket.
    this.#dropSocket();
    const plain = req.method === 'CONNECT' ? undefined : headWithoutOffer(req);
    if (plain !== undefined) return void this.readHead(plain);
    const request = this.#begin(req);
    // By then the connection has set aside the bytes that came with the head.
    if (request !== undefined) queueMicrotask(() => this.#upgrade(req, request));
  }

  onMalformed({ code, reason }: Error & { code?: string; reason?: string }): void {
    this.#connection.refuse(
      code === 'HPE_HEADER_OVERFLOW'
        ? headTooLarge(this.#context.limits)
        : refusal(400, `malformed request: ${reason ?? 'cannot be parsed'}`),
    );
  }

  #begin(req: IncomingMessage): Request | undefined {
    this.#req = this.#res = this.#served = undefined;
    const request = readRequest(req, this.#context.limits);
    if (request.kind === 'refusal') return void this.#connection.refuse(request, req.method);
    this.#connection.beginRequest(request.framing);
    return request;
  }

  #upgrade(req: IncomingMessage, { head }: Request): void {
    const { decide, forwarder, observe } = this.#context;
    const connection = this.#connection;
    const { socket } = connection.wire;
    const started = startTime(this.#context);
    this.#stopWaiting = whenSettled(decide(head), (verdict) => {
      const pass = verdict.kind === 'pass' ? verdict : undefined;
      const replied = (status = CLIENT_LEFT): void =>
        observe?.(status, performance.now() - started, head, pass);
      this.#stopWaiting = undefined;
      if (verdict.kind === 'pass') {
        return forwarder.upgrade(req, socket, connection.release(), verdict, replied);
      }
      replied(socket.writable ? verdict.status : CLIENT_LEFT);
      connection.wire.write(answerBytes(verdict, true, head.method));
      connection.close();
    });
  }

  #dropSocket(): void {
    this.#socket?.detach();
    this.#socket?.destroy();
    this.#socket = undefined;
  }
}
