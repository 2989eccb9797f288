import { connect as connectPlain } from 'node:net';
import t from 'tap';
import { connect } from '../../../shared/forward/connector.ts';
import { startProgram } from '../../support/programs.ts';
import { scriptedSandbox } from './peer.ts';

const outcome = (port: number, own: Parameters<typeof connect>[2], timeoutMs = 20_000) =>
  new Promise((resolve) => {
    const target = { host: '127.0.0.1', port, pathPrefix: '', instance: '' };
    const wire = connect(target, timeoutMs, own, (failure) => {
      wire.destroy();
      resolve(failure ?? 'connected');
    });
  });

t.test('a sandbox that accepts nothing times out', async (t) => {
  const listenAndFreeze = `const server = net.createServer().listen(0, '127.0.0.1', 1, () => {
    fs.writeSync(1, 'port ' + server.address().port + ';');
    process.kill(process.pid, 'SIGSTOP');
  })`;
  const frozen = startProgram(t, process.execPath, ['-e', listenAndFreeze]);
  const port = Number((await frozen.waitFor(/port (\d+);/))[1]);
  // Once its backlog is full, the kernel ignores further attempts.
  for (let i = 0; i < 4; i++) {
    const filler = connectPlain(port, '127.0.0.1').on('error', () => {});
    t.teardown(() => filler.destroy());
  }
  t.equal(await outcome(port, {}, 200), 'timeout');
});

t.test('our own port is a loop only at an address where we listen', async (t) => {
  const { port } = await scriptedSandbox(t);
  t.equal(await outcome(port, { ownPorts: [port] }), 'loop');
  t.equal(await outcome(port, { ownPorts: [port], ownAddress: '127.0.0.1' }), 'loop');
  t.equal(await outcome(port, { ownPorts: [port], ownAddress: '::1' }), 'connected');
});
