import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Answer } from './exchange.ts';
import { headText } from './fields.ts';
import { statusLine } from './response.ts';

/** Closing with unread input resets the connection, which can cost the client our last words. */
export const LINGER_MS = 2000;

export function reasonOf({ status }: Answer): string {
  return STATUS_CODES[status] ?? '';
}

export function answerFields({ headers, body }: Answer): string[] {
  const length = `${Buffer.byteLength(body)}`;
  return [...headers, 'Content-Length', length, 'Date', new Date().toUTCString()];
}

/** An answer as HTTP/1.1 bytes. */
export function answerBytes(answer: Answer, close: boolean, method = 'GET'): Buffer {
  const fields = answerFields(answer);
  if (close) fields.push('Connection', 'close');
  const head = headText(statusLine({ status: answer.status, reason: reasonOf(answer) }), fields);
  const body = method === 'HEAD' ? '' : answer.body;
  return Buffer.concat([Buffer.from(head, 'latin1'), Buffer.from(body)]);
}

/** Answers on a bare socket, such as that of an upgrade request. */
export function answerAndClose(socket: Duplex, answer: Answer): void {
  if (socket.destroyed) return;
  const linger = setTimeout(() => socket.destroy(), LINGER_MS).unref();
  socket.on('error', () => socket.destroy()).on('close', () => clearTimeout(linger));
  socket.resume().end(answerBytes(answer, true));
}
