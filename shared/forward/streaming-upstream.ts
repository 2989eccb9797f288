import { request, type ClientRequest, type IncomingMessage } from 'node:http';
import { orderedForNode, pairsOf } from './fields.ts';
import type { ResponseHead } from './response.ts';
import { Upstream, type BodyStream, type Outgoing, type ResponseSink } from './upstream.ts';

/**
 * Sends with `node:http` what undici cannot: `OPTIONS *`, and a body that is still arriving. undici
 * holds the head back until the body's first byte, drops trailers and transfer codings, and cuts
 * an upload off when the response ends first.
 */
export class StreamingUpstream extends Upstream {
  #response: IncomingMessage | undefined;
  #idle = false;

  override get usable(): boolean {
    return this.#idle && super.usable;
  }

  send({ method, path, fields, framing, body }: Outgoing, sink: ResponseSink): void {
    const { socket } = this.wire;
    const { transferEncoding } = framing;
    const hopByHop = transferEncoding ? ['Transfer-Encoding', transferEncoding] : [];
    hopByHop.push('Connection', 'keep-alive');
    const headers = [...orderedForNode(fields), ...hopByHop];
    const outgoing = request({ method, path, headers, createConnection: () => socket });
    // Without an agent, Node would close the socket after this request.
    outgoing.shouldKeepAlive = true;
    this.follow(outgoing, sink);
    if (body === undefined || Buffer.isBuffer(body)) outgoing.end(body);
    else upload(body, outgoing);
  }

  resume(): void {
    this.#response?.resume();
  }

  /** Reports to `sink` what becomes of a request that has just been made on this wire. */
  protected follow(outgoing: ClientRequest, sink: ResponseSink): void {
    const { socket } = this.wire;
    const bytesBefore = socket.bytesRead;
    let malformed = false;
    const onClose = (): void => {
      const failure = socket.bytesRead > bytesBefore ? 'reset' : 'unanswered';
      const report = (): void => sink.onFailure(malformed ? 'bad-response' : failure);
      // A whole response may still be waiting for a slow client.
      const response = this.#response;
      if (response?.complete && !response.readableEnded) response.once('close', report);
      else report();
    };
    const onFree = (): void => {
      socket.off('close', onClose).on('data', this.#discard).on('end', this.#discard);
      this.#response = undefined;
      this.#idle = true;
      sink.onReusable();
    };
    this.#idle = false;
    socket.off('data', this.#discard).off('end', this.#discard);
    socket.once('close', onClose).once('free', onFree);

    // Node reads these when it attaches the socket, a tick from now.
    Object.assign(outgoing, {
      maxHeaderSize: this.limits.maxHeadBytes,
      maxHeadersCount: 0,
      insecureHTTPParser: false,
    });
    outgoing.on('error', (error: NodeJS.ErrnoException) => {
      malformed ||= error.code?.startsWith('HPE_') === true;
      // Node would end a close-delimited body here as if it were whole.
      if (!this.#response?.complete && (malformed || this.#response)) {
        sink.onFailure(malformed ? 'bad-response' : 'reset');
      }
    });
    outgoing.on('finish', () => sink.onRequestSent());
    outgoing.on('information', (info) => sink.onHead(headOf(info)));
    outgoing.on('upgrade', (response, _socket, rest) => {
      socket.off('close', onClose).off('free', onFree).unshift(rest);
      outgoing.removeAllListeners();
      sink.onUpgrade(headOf(response));
    });
    outgoing.on('response', (response) => {
      this.#response = response;
      sink.onHead(headOf(response));
      response.on('data', (chunk: Buffer) => sink.onBody(chunk) || response.pause());
      response.on('end', () => sink.onComplete(response.rawTrailers));
    });
  }

  readonly #discard = (): void => this.destroy();
}

function upload(body: BodyStream, outgoing: ClientRequest): void {
  // Node stops emitting `drain` once the response is complete, so write callbacks stand in for it.
  let unsent = 0;
  const onSent = (): void => {
    if (--unsent === 0) body.resume();
  };
  // Unlike `flushHeaders`, this keeps the head's bytes above 127.
  outgoing.write('', 'latin1');
  body.flowTo(
    (chunk) => {
      unsent++;
      return outgoing.write(chunk, onSent);
    },
    (trailers) => {
      outgoing.addTrailers(pairsOf(trailers));
      outgoing.end();
    },
  );
}

function headOf(
  message: Pick<IncomingMessage, 'statusCode' | 'statusMessage' | 'rawHeaders'>,
): ResponseHead {
  const { statusCode = 0, statusMessage = '', rawHeaders } = message;
  return { status: statusCode, reason: statusMessage, rawHeaders };
}
