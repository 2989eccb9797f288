import { deepStrictEqual, ok } from 'node:assert';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { messageOf } from '../../../shared/logger.ts';
import { adopt } from './adopt.ts';
import { MessageParser } from './llhttp.ts';

const MAX_HEAD_BYTES = 8192;
const TIMEOUT_MS = 5000;

/** Each has let a request be smuggled past some proxy. */
const MUST_REFUSE = [
  'GET / HTTP/1.1\nHost: a\n\n',
  'GET / HTTP/1.1\r\nHost : a\r\n\r\n',
  'GET / HTTP/1.1\r\nA: b\r\n c\r\n\r\n',
  'GET / HTTP/1.1\r\nA: b\rC: d\r\n\r\n',
  'PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n',
  'PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\n',
];

/** Tries the parts of Node that the fast lane uses and Node does not promise. Returns any fault. */
export async function fastLaneFault(): Promise<string | undefined> {
  try {
    checkRequests();
    checkResponses();
    for (const text of MUST_REFUSE) {
      withParser('REQUEST', (_parser, feed) => ok(!feed(text), `accepts ${JSON.stringify(text)}`));
    }
    await checkAdoption();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

function withParser(
  kind: 'REQUEST' | 'RESPONSE',
  check: (parser: MessageParser, feed: (text: string) => boolean) => void,
): void {
  const isChunked = ({ rawHeaders }: MessageParser): boolean => rawHeaders.includes('chunked');
  const parser = new MessageParser(kind, MAX_HEAD_BYTES, isChunked);
  try {
    check(parser, (text) => {
      const bytes = Buffer.from(text, 'latin1');
      const valid = parser.execute(bytes);
      // As the next read would. The parser must have copied all that it keeps.
      bytes.fill(0);
      return valid;
    });
  } finally {
    parser.close();
  }
}

function checkRequests(): void {
  withParser('REQUEST', (parser, feed) => {
    ok(feed('PATCH /a?b HTTP/1.1\r\nX-Name: caf') && !parser.hasHead);
    ok(feed('\xe9\r\nContent-Length: 5\r\n\r\n') && parser.hasHead);
    deepStrictEqual(
      [parser.method, parser.url, parser.http11, parser.keepAlive, parser.upgrade],
      ['PATCH', '/a?b', true, true, false],
    );
    deepStrictEqual(parser.rawHeaders, ['X-Name', 'caf\xe9', 'Content-Length', '5']);

    ok(feed(`M-SEARCH /many HTTP/1.1\r\n${'A: b\r\n'.repeat(70)}Connection: close\r\n\r\n`));
    deepStrictEqual(
      [parser.method, parser.url, parser.rawHeaders.length, parser.keepAlive],
      ['M-SEARCH', '/many', 142, false],
    );
  });
}

function checkResponses(): void {
  withParser('RESPONSE', (parser, feed) => {
    ok(feed('HTTP/1.1 207 Tr\xe8s bien\r\nTransfer-Encoding: chunked\r\n\r\n'));
    deepStrictEqual([parser.status, parser.reason, parser.inBody], [207, 'Tr\xe8s bien', true]);
    ok(feed('3;x=y\r\nab') && feed('c\r\n0\r\nSum: 1\r\n\r\n') && !parser.inBody);
    deepStrictEqual(Buffer.concat(parser.chunks).toString(), 'abc');
    deepStrictEqual(parser.takeTrailers(), ['Sum', '1']);
  });
}

/** Echoes through an adopted socket, on a loopback port that is open for this moment only. */
async function checkAdoption(): Promise<void> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const server = createServer({ pauseOnConnect: true });
  const sockets: Socket[] = [];
  try {
    // Exclusive, or cluster workers would share the port and get each other's connections.
    await once(server.listen({ host: '127.0.0.1', port: 0, exclusive: true }), 'listening');
    const client = connect((server.address() as AddressInfo).port, '127.0.0.1');
    sockets.push(client.on('error', () => client.destroy()));
    const [accepted] = (await once(server, 'connection', { signal })) as [Socket];
    const wire = adopt(accepted);
    sockets.push(wire.socket);
    const ignore = (): void => {};
    wire.readBy({
      onData: (data) => wire.write(data),
      onEnd: ignore,
      onDrain: ignore,
      onClose: ignore,
    });
    client.write('!');
    deepStrictEqual(String(await once(client, 'data', { signal })), '!');
  } finally {
    for (const socket of sockets) socket.destroy();
    server.close();
  }
}
