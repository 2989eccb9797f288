import { execFileSync, spawn } from 'node:child_process';
import { on, once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import t, { type Test } from 'tap';
import { Acceptors, type ListeningHandle } from '../../../gateway/relay/acceptors.ts';

const MIRROR = `process.on('message', (count, handle) => {
  for (let i = 0; i < count; i++) process.send(i, handle);
})`;

async function listen(t: Test, count: number) {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const acceptors = Acceptors.of(server)!;
  const close = () => [server, acceptors].forEach((each) => each.close());
  t.teardown(close);

  const mirror = spawn(process.execPath, ['-e', MIRROR], { stdio: ['ignore', 1, 2, 'ipc'] });
  mirror.send(count, acceptors.original as never);
  const copies: ListeningHandle[] = [];
  for await (const [, copy] of on(mirror, 'message')) if (copies.push(copy) === count) break;
  mirror.kill();
  await once(mirror, 'exit');
  return { server, port: (server.address() as AddressInfo).port, acceptors, copies, close };
}

t.test('each copy accepts one more connection in a turn', async (t) => {
  const { server, port, acceptors, copies } = await listen(t, 3);
  for (const copy of copies) acceptors.add(copy);
  let accepted = 0;
  server.on('connection', () => accepted++);
  // This loop stands still meanwhile, so all twelve wait in the kernel's queue.
  const dial = `for (let i = 0; i < 12; i++) net.connect(${port}, '127.0.0.1').unref()`;
  execFileSync(process.execPath, ['-e', dial]);
  while (accepted === 0) await nextTurn();
  t.ok(accepted >= 4, `${accepted} in the first turn`);
  while (accepted < 12) await nextTurn();
});

t.test('no copy keeps the port open, even one that comes late', async (t) => {
  const { port, acceptors, copies, close } = await listen(t, 2);
  acceptors.add(copies[0]);
  close();
  acceptors.add(copies[1]);
  await t.rejects(once(connect(port, '127.0.0.1'), 'connect'), { code: 'ECONNREFUSED' });
});
