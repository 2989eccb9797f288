import { setImmediate as endOfTurn } from 'node:timers/promises';
import t from 'tap';
import { Outbox } from '../../../shared/forward/outbox.ts';

function recipient() {
  const got: string[] = [];
  const deliver = (bytes: Buffer, start: number, end: number) =>
    void got.push(bytes.toString('latin1', start, end));
  return { got, deliver };
}

await t.test('the parts of a message leave as one write, at the end of the turn', async (t) => {
  const [outbox, peer] = [new Outbox(), recipient()];
  outbox.addHead(peer, 'HTTP/1.1 200 OK', ['Name', 'caf\xe9']);
  outbox.add(peer, Buffer.from('body'));
  t.same(peer.got, []);
  await endOfTurn();
  t.same(peer.got, ['HTTP/1.1 200 OK\r\nName: caf\xe9\r\n\r\nbody']);
});

await t.test('a long turn sends as it goes, and splits no message', async (t) => {
  const outbox = new Outbox();
  const peers = Array.from({ length: 40 }, recipient);
  for (const [index, peer] of peers.entries()) {
    outbox.addText(peer, 'to ');
    outbox.addText(peer, `${index}`);
  }
  t.equal(peers.filter(({ got }) => got.length > 0).length, 32);
  await endOfTurn();
  t.same(
    peers.map(({ got }) => got),
    peers.map((_, index) => [`to ${index}`]),
  );
});
