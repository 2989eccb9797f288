import { Agent, type ClientRequest, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { createProxyServer } from 'http-proxy-3';
import { groupFields, withoutField } from './fields.ts';
import { NO_BYTES } from './message-cutter.ts';
import { StreamingUpstream } from './streaming-upstream.ts';
import type { Outgoing, ResponseSink } from './upstream.ts';

interface Handshake {
  socket: Socket;
  path: string;
  request?: ClientRequest;
}

/** http-proxy-3 makes its request synchronously, so one slot is enough. */
let current: Handshake | undefined;

const agent = Object.assign(new Agent(), { createConnection: () => current?.socket });

// The target is never dialled: the agent supplies a socket that has passed the loop guard.
const proxy = createProxyServer({ agent, target: 'http://sandbox' })
  .on('proxyReqWs', (request) => {
    if (current === undefined) return;
    // The library has tidied the path.
    request.path = current.path;
    current.request = request;
  })
  .on('error', (_error, _request, client) => client.destroy());

/**
 * Makes a WebSocket handshake with http-proxy-3. Its handling of the reply is replaced with ours:
 * it would lower-case and re-encode the headers, and relay a refusal without back-pressure.
 */
export class WebSocketUpstream extends StreamingUpstream {
  override send({ method, path, fields, upgrade }: Outgoing, sink: ResponseSink): void {
    if (upgrade === undefined) throw new Error('a WebSocket handshake needs an upgrade');
    const headers = {
      Host: fields[1],
      ...groupFields(withoutField(fields, 'host')),
      Connection: 'Upgrade',
      upgrade: upgrade.protocols,
    };
    const incoming = { method, url: '/', headers } as unknown as IncomingMessage;
    const { socket: client } = upgrade.client;
    const handshake: Handshake = { socket: this.wire.socket, path };
    current = handshake;
    try {
      proxy.ws(incoming, client, NO_BYTES, {});
    } finally {
      current = undefined;
    }
    const { request } = handshake;
    if (request === undefined) throw new Error('http-proxy-3 made no handshake');
    for (const event of ['error', 'response', 'upgrade']) request.removeAllListeners(event);
    this.follow(request, sink);
  }
}
