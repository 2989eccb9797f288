import { createCipheriv } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../support/eventually.ts';
import { nodeSandbox, onBothPaths } from './harness.ts';

const CLIENTS = 32;
const ROUNDS = 12;
/** Around the sizes of the buffers that connections share, and past what the kernel holds. */
const SIZES = [0, 1, 700, 16_383, 16_385, 65_537, 300_000, 40, 5000, 9, 2_500_000];

/** Bytes that no other exchange has. */
function bytesFor(client: number, round: number): Buffer {
  const key = Buffer.from(`${client}/${round}`.padEnd(16));
  const size = SIZES[(client + round) % SIZES.length];
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

onBothPaths("no client gets another's bytes, among slow readers and aborts", async (t, start) => {
  const { port, server } = await nodeSandbox(t, (req, res) => {
    res.setHeader('X-Path', req.url!);
    const length = req.headers['content-length'];
    if (length !== undefined) res.setHeader('Content-Length', length);
    req.pipe(res);
  });
  const relay = await start({ target: { port } });
  const agent = new Agent({ keepAlive: true });
  let verified = 0;

  const exchange = async (client: number, round: number) => {
    const [path, sent] = [`/${client}/${round}`, bytesFor(client, round)];
    const headers =
      client % 2 ? { 'Content-Length': sent.length } : { 'Transfer-Encoding': 'chunked' };
    const outgoing = request({
      host: '127.0.0.1',
      port: relay.port,
      method: 'PUT',
      path,
      headers,
      agent,
    });
    const [response] = await once(outgoing.on('error', () => {}).end(sent), 'response');
    if (round % 4 === 3) return void outgoing.destroy();
    if (client % 3 === 0) await sleep(20);
    const echoed = Buffer.concat(await response.toArray());
    if (response.headers['x-path'] === path && echoed.equals(sent)) verified++;
  };
  await Promise.all(
    Array.from({ length: CLIENTS }, async (_, client) => {
      for (let round = 0; round < ROUNDS; round++) await exchange(client, round);
    }),
  );
  t.equal(verified, CLIENTS * ROUNDS * 0.75);

  agent.destroy();
  await relay.settled();
  relay.listener.evict('one');
  const atSandbox = () =>
    new Promise((resolve) => server.getConnections((_, count) => resolve(count)));
  await eventually(
    'no sockets',
    async () => relay.listener.openConnections() === 0 && !(await atSandbox()),
  );
});
