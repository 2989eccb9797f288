import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import t from 'tap';
import { eventually } from '../../support/eventually.ts';
import { startGateway } from '../../support/gateway.ts';
import { forbid } from '../../support/kubernetes/api-call.ts';
import { requireApiServer } from '../../support/kubernetes/binary.ts';
import { startCluster } from '../../support/kubernetes/cluster.ts';
import { holdWatches } from '../../support/kubernetes/faults.ts';
import { sandboxObjects } from '../../support/kubernetes/objects.ts';
import { startCommand } from '../../support/programs.ts';

t.setTimeout(120_000);
requireApiServer();
const cluster = await startCluster(t, { crds: ['Sandbox'] });
const objects = sandboxObjects(cluster, 'agent-sandbox');

const app = createServer((_request, response) => response.end());
await once(app.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => app.close().closeAllConnections());

async function start(scope: typeof t, caller: string) {
  const args = ['--provider-type=agent-sandbox', '--mode=uri', '--workers=2'];
  const { url } = await startGateway(scope, args, { KUBECONFIG: cluster.kubeconfigFor(caller) });
  const { port } = app.address() as AddressInfo;
  return async (id: string) => (await fetch(`${url}/${id}/${port}/`)).status;
}

t.test('an id reaches its object under the current name or an older one', async (t) => {
  const unlabelled = { labels: { 'opensandbox.io/id': undefined } };
  await objects.createReady('1f3a', '127.0.0.1');
  await objects.createReady('2c4b', '127.0.0.1', unlabelled);
  await objects.createReady('sandbox-old', '127.0.0.1', unlabelled);
  await objects.create('unready');
  for (const namespace of ['a', 'b'])
    await objects.createReady('9twin', '127.0.0.1', { namespace });
  const statusOf = await start(t, 'gateway');

  const expected = { '1f3a': 200, 'sandbox-1f3a': 200, '2c4b': 200, old: 200 };
  const refused = { unready: 503, '9twin': 502, nobody: 404 };
  for (const [id, status] of Object.entries({ ...expected, ...refused })) {
    t.equal(await statusOf(id), status, id);
  }
});

t.test('a new sandbox is reached at once, even if the watch has gone silent', async (t) => {
  holdWatches(t, cluster, 'deaf');
  const statusOf = await start(t, 'deaf');
  await objects.createReady('3d5e', '127.0.0.1');
  t.equal(await statusOf('3d5e'), 200);
});

t.test('a gateway that cannot list says why, waits, and still stops when told', async (t) => {
  const args = ['--host=127.0.0.1', '--port=0', `--kubeconfig=${cluster.kubeconfigFor('blind')}`];
  const gateway = startCommand(t, 'gateway', args);
  await t.resolves(gateway.waitFor(/Install the CRD batchsandboxes\.sandbox\.opensandbox\.io/));
  const unmount = cluster.mount(
    (call, _request, response) => call.caller === 'blind' && (forbid(response, call), true),
  );
  t.teardown(unmount);
  await t.resolves(
    eventually('the rule', () => /Grant .*list.* on .*batchsandboxes/.test(gateway.output())),
  );
  t.notMatch(gateway.output(), /listening/);
  t.equal(await gateway.stop(), 0);
});
