import t, { type Test } from 'tap';
import { createKubernetesProvider } from '../../../gateway/providers/kubernetes.ts';
import type { Route } from '../../../shared/route.ts';
import { eventually } from '../../support/eventually.ts';
import { requireApiServer } from '../../support/kubernetes/binary.ts';
import { startCluster } from '../../support/kubernetes/cluster.ts';
import { holdWatches, recordingLogger } from '../../support/kubernetes/faults.ts';
import { sandboxObjects } from '../../support/kubernetes/objects.ts';

requireApiServer();

const VARIANTS = [
  { type: 'batchsandbox', kind: 'BatchSandbox', agentVersion: undefined },
  { type: 'agent-sandbox', kind: 'Sandbox', agentVersion: 'v1beta1' },
  { type: 'agent-sandbox', kind: 'Sandbox', agentVersion: 'v1alpha1' },
] as const;

for (const { type, kind, agentVersion } of VARIANTS) {
  t.test(`${type} ${agentVersion ?? ''}`.trim(), async (t) => {
    const cluster = await startCluster(t, { crds: [kind], agentVersion });
    const objects = sandboxObjects(cluster, type);

    async function follow(t: Test, caller = 'gateway') {
      const routes = new Map<string, Route>();
      const kubeconfig = cluster.kubeconfigFor(caller);
      const provider = createKubernetesProvider({ type, kubeconfig, log: recordingLogger().log });
      t.teardown(() => provider.close());
      await provider.start({
        replace: (all) => [...all].forEach((route) => routes.set(route.id, route)),
        put: (route) => routes.set(route.id, route),
        delete: (id) => routes.delete(id),
      });
      const becomes = (id: string, state: string | undefined) =>
        eventually(`${id} to be ${state}`, () => routes.get(id)?.state === state);
      return { provider, routes, becomes };
    }

    await t.test('routes follow the objects of every namespace', async (t) => {
      await objects.createReady('early', '10.0.0.1', { namespace: 'other' });
      const { routes, becomes } = await follow(t);
      t.hasStrict(routes.get('early'), { state: 'ready', address: '10.0.0.1', namespace: 'other' });

      await objects.create('1f3a');
      await becomes('1f3a', 'starting');
      await objects.makeReady('1f3a', '10.0.0.2');
      await becomes('1f3a', 'ready');
      t.equal(routes.get('1f3a')?.alias, kind === 'Sandbox' ? 'sandbox-1f3a' : undefined);

      const stop = { v1beta1: { operatingMode: 'Suspended' }, v1alpha1: { replicas: 0 } };
      await objects.patch('1f3a', { spec: agentVersion ? stop[agentVersion] : { pause: true } });
      await becomes('1f3a', 'paused');
      await objects.delete('1f3a');
      await becomes('1f3a', undefined);
    });

    await t.test('a name in two namespaces leads nowhere until one of them goes', async (t) => {
      const { routes, becomes } = await follow(t);
      await objects.createReady('twin', '10.0.0.3', { namespace: 'left' });
      await objects.createReady('twin', '10.0.0.4', { namespace: 'right' });
      await becomes('twin', 'ambiguous');
      t.equal(routes.get('twin')?.address, '');
      await objects.delete('twin', 'left');
      await becomes('twin', 'ready');
      t.equal(routes.get('twin')?.address, '10.0.0.4');
    });

    await t.test('catching up finds what a silent watch has not brought', async (t) => {
      holdWatches(t, cluster, 'deaf');
      await objects.create('by-hand', { labels: { 'opensandbox.io/id': undefined } });
      const { provider, routes } = await follow(t, 'deaf');

      await objects.createReady('2b', '10.0.0.5');
      await provider.catchUp!(['2b', 'nobody', 'not,a(label']);
      t.equal(routes.get('2b')?.state, 'ready');

      await objects.makeReady('by-hand', '10.0.0.6');
      await provider.catchUp!(['by-hand']);
      t.equal(routes.get('by-hand')?.state, 'ready');
    });

    await t.test('unknown ids cost the API server a fixed rate', async (t) => {
      const { provider } = await follow(t, 'flooded');
      const lists = () => cluster.calls.filter((c) => c.caller === 'flooded' && c.verb === 'list');
      const [before, began] = [lists().length, performance.now()];
      for (let round = 0; round < 10; round++) {
        await provider.catchUp!(Array.from({ length: 1000 }, (_, n) => `x${round}-${n}`));
      }
      t.ok(lists().length - before <= 6 + (2 * (performance.now() - began)) / 1000);
    });

    await t.test('in an outage routes stay, and no id is declared unknown', async (t) => {
      const { provider, routes } = await follow(t);
      await cluster.stop();
      await eventually('staleness', () => provider.staleness() > 0);
      for (let round = 0; round < 8; round++) await t.rejects(provider.catchUp!(['nobody']));
      t.equal(routes.get('early')?.state, 'ready');
    });
  });
}
