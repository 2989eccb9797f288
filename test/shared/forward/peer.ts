import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import type { Scope } from '../../support/scope.ts';

/** An HTTP/1 message as it was on the wire, in Latin-1. */
export interface Message {
  line: string;
  status: number;
  headers: string[];
  body: string;
  trailers: string[];
  /** Every value of a header. */
  values(name: string): string[];
}

const PATIENCE_MS = 20_000;

/**
 * One end of a TCP connection, for tests that say exactly which bytes go when. It reads HTTP with
 * a few lines of its own, so that the relay is not judged by the parser that it uses.
 */
export class Peer {
  readonly socket: Socket;
  /** Received and not yet taken. */
  unread = '';
  ended = false;
  error: string | undefined;
  #wake = () => {};

  constructor(socket: Socket) {
    this.socket = socket;
    socket.setNoDelay(true);
    const on = (event: string, note: (value: never) => unknown) =>
      socket.on(event, (value) => {
        note(value as never);
        this.#wake();
      });
    on('data', (chunk: Buffer) => (this.unread += chunk.toString('latin1')));
    on('error', (error: NodeJS.ErrnoException) => (this.error = error.code));
    on('end', () => (this.ended = true));
    on('close', () => (this.ended = true));
  }

  send(text: string): this {
    this.socket.write(text, 'latin1');
    return this;
  }

  async take(length: number): Promise<string> {
    await this.#until(`${length} bytes`, () => this.unread.length >= length);
    const taken = this.unread.slice(0, length);
    this.unread = this.unread.slice(length);
    return taken;
  }

  /** Waits for the other side's FIN or reset, and takes all that is left. */
  async rest(): Promise<string> {
    await this.#until('the end', () => this.ended);
    return this.take(this.unread.length);
  }

  async head(): Promise<Message> {
    const [line, ...headers] = await this.#lines();
    const values = (name: string) =>
      headers
        .filter((header) => header.toLowerCase().startsWith(`${name.toLowerCase()}:`))
        .map((header) => header.slice(name.length + 2));
    return { line, status: Number(line.split(' ')[1]), headers, values, body: '', trailers: [] };
  }

  /** The next chunk's data. Empty for the last chunk, whose trailers are left unread. */
  async chunk(): Promise<string> {
    const size = await this.#line();
    if (!/^[0-9a-f]+$/.test(size)) throw new Error(`bad chunk size ${JSON.stringify(size)}`);
    const data = await this.take(parseInt(size, 16));
    if (data !== '' && (await this.#line()) !== '') throw new Error('chunk is longer than it says');
    return data;
  }

  /** A whole message. Use `head` for the response to a HEAD. */
  async message(): Promise<Message> {
    return this.bodyOf(await this.head());
  }

  async bodyOf(message: Message): Promise<Message> {
    const [length] = message.values('content-length');
    if (message.status < 200 || message.status === 204 || message.status === 304) return message;
    if (message.values('transfer-encoding').length > 0) {
      for (let data; (data = await this.chunk());) message.body += data;
      message.trailers = await this.#lines();
    } else if (length !== undefined) {
      message.body = await this.take(Number(length));
    } else if (message.line.startsWith('HTTP/')) {
      message.body = await this.rest();
    }
    return message;
  }

  async #line(): Promise<string> {
    await this.#until('a line', () => this.unread.includes('\r\n'));
    return (await this.take(this.unread.indexOf('\r\n') + 2)).slice(0, -2);
  }

  async #lines(): Promise<string[]> {
    const lines = [];
    for (let line; (line = await this.#line());) lines.push(line);
    return lines;
  }

  async #until(what: string, holds: () => boolean): Promise<void> {
    while (!holds()) {
      const seen = JSON.stringify(this.unread.slice(0, 200));
      if (this.ended) throw new Error(`closed while waiting for ${what}, after ${seen}`);
      await new Promise<void>((resolve, reject) => {
        const timer = setTimeout(reject, PATIENCE_MS, new Error(`no ${what} after ${seen}`));
        this.#wake = () => resolve(clearTimeout(timer));
      });
    }
  }
}

export function connectPeer(scope: Scope, port: number): Peer {
  const socket = connect({ port, host: '127.0.0.1', allowHalfOpen: true });
  scope.teardown(() => socket.destroy());
  return new Peer(socket);
}

export interface ScriptedSandbox {
  port: number;
  /** Every connection so far. */
  peers: Peer[];
  /** The next connection that has not been taken. */
  accept(): Promise<Peer>;
}

/** A sandbox that does only what the test tells it, or what `serve` does with each connection. */
export async function scriptedSandbox(
  scope: Scope,
  serve?: (peer: Peer) => Promise<unknown>,
): Promise<ScriptedSandbox> {
  const peers: Peer[] = [];
  let taken = 0;
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    const peer = new Peer(socket);
    peers.push(peer);
    serve?.(peer).catch(() => socket.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => {
    server.close();
    for (const peer of peers) peer.socket.destroy();
  });
  return {
    port: (server.address() as AddressInfo).port,
    peers,
    async accept() {
      const signal = AbortSignal.timeout(PATIENCE_MS);
      while (taken === peers.length) await once(server, 'connection', { signal });
      return peers[taken++];
    },
  };
}

/** A start line and header lines, with the line endings put in. */
export function lines(...texts: string[]): string {
  return `${texts.join('\r\n')}\r\n\r\n`;
}

export const get = (path = '/', ...headers: string[]) =>
  lines(`GET ${path} HTTP/1.1`, 'Host: gw.test', ...headers);

export const post = (...headers: string[]) => lines('POST / HTTP/1.1', 'Host: gw.test', ...headers);

export const ok = (body = '', ...headers: string[]) =>
  lines('HTTP/1.1 200 OK', ...headers, `Content-Length: ${body.length}`) + body;

export const chunk = (data: string) => `${data.length.toString(16)}\r\n${data}\r\n`;

export const CHUNKED = 'Transfer-Encoding: chunked';
export const LAST_CHUNK = '0\r\n\r\n';
