import { request, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { API_KEY } from '../../support/control-plane.ts';

export const WITH_KEY = { 'open-sandbox-api-key': API_KEY };

export interface RawOptions {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
}

/** Resolves at the head of the reply. The path is sent as it is written, and nothing is added. */
export function openRequest(port: number, path: string, { body, ...options }: RawOptions = {}) {
  return new Promise<IncomingMessage>((resolve, reject) => {
    request({ host: '127.0.0.1', port, path, agent: false, ...options }, resolve)
      .on('error', reject)
      .end(body);
  });
}

export async function rawRequest(port: number, path: string, options?: RawOptions) {
  const reply = await openRequest(port, path, options);
  const bytes = await buffer(reply);
  const isJson = bytes.length > 0 && reply.headers['content-type']?.includes('json');
  return {
    status: reply.statusCode,
    headers: reply.headers,
    bytes,
    body: isJson ? JSON.parse(`${bytes}`) : `${bytes}`,
  };
}
