import { performance } from 'node:perf_hooks';
import { answerBytes } from '../../../shared/forward/answer.ts';
import { connect } from '../../../shared/forward/connector.ts';
import type { Framing } from '../../../shared/forward/framing.ts';
import * as rules from '../../../shared/forward/header-rules.ts';
import type { IdlePool } from '../../../shared/forward/idle-pool.ts';
import { isRepeatable, type Request } from '../../../shared/forward/request.ts';
import { statusLine, type ResponseHead } from '../../../shared/forward/response.ts';
import type { SendFailure } from '../../../shared/forward/upstream.ts';
import type { Wire } from '../../../shared/forward/wire.ts';
import type { Answer, Pass, UpstreamFailure } from '../../phases/verdict.ts';
import type { ClientConnection } from '../client-connection.ts';
import { CLIENT_LEFT, type RelayContext } from '../context.ts';
import { writeChunk, writeLastChunk } from './chunked.ts';
import { SandboxLink, type LinkUser } from './sandbox-link.ts';

export interface FastContext {
  readonly relay: RelayContext;
  readonly pool: IdlePool<SandboxLink>;
}

/** The life of one request in the fast lane: connect, send, relay the response, let go. */
export class FastExchange implements LinkUser {
  /** Of the final response, once that has begun. */
  status = 0;
  readonly #context: FastContext;
  readonly #client: ClientConnection;
  readonly #request: Request;
  readonly #started: number;
  #keepAlive: boolean;
  #pass: Pass | undefined;
  #connecting: Wire | undefined;
  #link: SandboxLink | undefined;
  #headTimer: NodeJS.Timeout | undefined;
  #reused = false;
  #requestRead: boolean;
  #chunksOut = false;
  #responded = false;
  #halfClosed = false;
  #over = false;

  constructor(
    context: FastContext,
    client: ClientConnection,
    request: Request,
    keepAlive: boolean,
    started: number,
  ) {
    this.#context = context;
    this.#client = client;
    this.#request = request;
    this.#keepAlive = keepAlive;
    this.#started = started;
    this.#requestRead = request.framing.body === 0;
  }

  start(verdict: Pass | Answer): void {
    const { expectsContinue } = this.#request;
    if (verdict.kind === 'answer') {
      // The client may or may not send the body that it was holding back.
      if (expectsContinue) this.#keepAlive = false;
      return this.#answer(verdict);
    }
    this.#pass = verdict;
    if (expectsContinue) this.#client.wire.write(CONTINUE);
    const link = this.#context.pool.take(verdict.target);
    this.#reused = link !== undefined;
    if (link === undefined) this.#connect(verdict);
    else this.#sendHead(link, verdict);
  }

  /** With no sandbox to take it, the body is read and thrown away. */
  writeBody(data: Buffer): void {
    const wire = this.#link?.wire;
    if (wire === undefined) return;
    if (this.#request.framing.body === 'chunked') writeChunk(wire, data);
    else wire.write(data);
    if (wire.backedUp) this.#client.hold(true);
  }

  endBody(rawTrailers: readonly string[]): void {
    const wire = this.#link?.wire;
    if (wire !== undefined && this.#request.framing.body === 'chunked') {
      writeLastChunk(
        wire,
        rules.requestTrailers(rawTrailers, this.#context.relay.forwarder.policy),
      );
    }
    // So that `#settle` can tell whether the kernel took it all.
    if (this.#responded) wire?.flush();
    this.#requestRead = true;
    this.#awaitHead();
    this.#settle();
  }

  onClientDrain(): void {
    this.#link?.wire.resume();
  }

  halfClose(): void {
    this.#halfClosed = true;
    if (this.#link === undefined) this.#client.close();
    else this.#link.wire.end();
  }

  /** Ends the exchange, and with it the connection to the sandbox. */
  cancel(): void {
    if (this.#over) return;
    this.#over = true;
    this.#dropLink();
    this.#pass?.done();
    const { observe } = this.#context.relay;
    const status = this.status || CLIENT_LEFT;
    observe?.(status, performance.now() - this.#started, this.#request.head, this.#pass);
  }

  onHead(head: ResponseHead, framing: Framing): void {
    const { forwarder, draining } = this.#context.relay;
    const fields = rules.responseHeaders(head, framing, forwarder.policy);
    if (head.status >= 200) {
      clearTimeout(this.#headTimer);
      this.status = head.status;
      this.#keepAlive &&= !draining;
      this.#chunksOut = framing.transferEncoding !== undefined;
      if (framing.transferEncoding) fields.push('Transfer-Encoding', framing.transferEncoding);
      if (!this.#keepAlive) fields.push('Connection', 'close');
    }
    this.#client.wire.writeHead(statusLine(head), fields);
  }

  onBody(data: Buffer): void {
    if (this.#chunksOut) writeChunk(this.#client.wire, data);
    else this.#client.wire.write(data);
  }

  onLull(): void {
    if (this.#client.wire.backedUp) this.#link?.wire.pause();
  }

  onComplete(rawTrailers: readonly string[]): void {
    if (this.#chunksOut) writeLastChunk(this.#client.wire, rules.responseTrailers(rawTrailers));
    this.#responded = true;
    this.#settle();
  }

  onFailure(failure: SendFailure): void {
    const stale = failure === 'unanswered' && this.#reused && !this.#halfClosed;
    if (!stale || !isRepeatable(this.#request) || this.#pass === undefined) {
      return this.#fail(failure === 'bad-response' ? failure : 'reset');
    }
    this.#link = undefined;
    this.#reused = false;
    this.#connect(this.#pass);
  }

  onDrain(): void {
    this.#client.hold(false);
    this.#settle();
  }

  #connect(pass: Pass): void {
    const { limits, own } = this.#context.relay;
    const ticket = this.#context.pool.ticketFor(pass.target);
    this.#client.hold(true);
    const wire = connect(pass.target, limits.connectTimeoutMs, own, (failure) => {
      this.#connecting = undefined;
      if (failure !== undefined) return this.#fail(failure);
      this.#sendHead(new SandboxLink(pass.target, ticket, wire, limits), pass);
      this.#client.hold(false);
    });
    this.#connecting = wire;
  }

  #sendHead(link: SandboxLink, pass: Pass): void {
    const request = this.#request;
    const { transferEncoding } = request.framing;
    const { policy } = this.#context.relay.forwarder;
    const fields = rules.requestHeaders(request, policy, link.authority);
    if (transferEncoding !== undefined) fields.push('Transfer-Encoding', transferEncoding);
    this.#link = link;
    link.expectResponse(this, request.head.method);
    // In parts, because a joined string would first be copied to make it flat.
    link.wire.writeText(request.head.method);
    link.wire.writeText(' ');
    link.wire.writeText(pass.path);
    link.wire.writeHead(' HTTP/1.1', fields);
    if (this.#requestRead) this.#awaitHead();
  }

  #awaitHead(): void {
    const { responseHeadTimeoutMs } = this.#context.relay.limits;
    if (responseHeadTimeoutMs === 0 || this.status !== 0) return;
    this.#headTimer ??= setTimeout(() => this.#fail('timeout'), responseHeadTimeoutMs);
  }

  #fail(failure: UpstreamFailure): void {
    this.#dropLink();
    if (this.#responded) return this.#settle();
    // Every response in this lane has a length or chunks, so a FIN shows that it is not whole.
    if (this.status !== 0 || this.#halfClosed || !this.#pass) return this.#client.close();
    this.#answer(this.#pass.explain(failure));
  }

  #answer(answer: Answer): void {
    this.#keepAlive &&= !this.#context.relay.draining;
    this.status = answer.status;
    this.#responded = true;
    this.#client.wire.write(answerBytes(answer, !this.#keepAlive, this.#request.head.method));
    this.#settle();
  }

  /** Lets go once both messages are through. Only then may the link serve another client. */
  #settle(): void {
    if (!this.#responded || this.#over) return;
    const link = this.#link;
    const sent = this.#requestRead && (link?.wire.socket.writableLength ?? 0) === 0;
    if (link !== undefined && !sent && this.#keepAlive) return;
    if (link !== undefined && sent && !this.#halfClosed) {
      this.#link = undefined;
      link.release();
      this.#context.pool.put(link, link.reusableForMs);
    }
    this.cancel();
    this.#client.endResponse(this.#keepAlive);
  }

  #dropLink(): void {
    if (this.#headTimer !== undefined) clearTimeout(this.#headTimer);
    this.#connecting?.destroy();
    this.#link?.destroy();
    this.#connecting = this.#link = undefined;
    this.#client.hold(false);
  }
}

const CONTINUE = Buffer.from('HTTP/1.1 100 Continue\r\n\r\n');
