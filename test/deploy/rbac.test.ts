import t, { type Test } from 'tap';
import { LIFECYCLE_ANNOTATION } from '../../shared/kubernetes/keys.ts';
import type { WorkloadProvider } from '../../shared/kubernetes/resources.ts';
import { renewalToml, startServer, type TestServer } from '../support/control-plane.ts';
import { eventually } from '../support/eventually.ts';
import { startGateway } from '../support/gateway.ts';
import { kubernetesToml, startController } from '../support/kubernetes-controller.ts';
import { forbid, sendStatus, type ApiCall } from '../support/kubernetes/api-call.ts';
import { requireApiServer } from '../support/kubernetes/binary.ts';
import { startCluster, type Cluster } from '../support/kubernetes/cluster.ts';
import { grantsOf, type Grant } from './manifests.ts';

requireApiServer();

const GRANTS: Record<string, Grant[]> = {
  gateway: grantsOf('gateway'),
  server: grantsOf('server'),
};
const used = new Set<Grant>();
const refused: string[] = [];

const describe = ({ verb, resource, group }: Grant) => `${verb} ${resource} (${group})`;

/** Decides each call by the shipped rules. The cluster's namespace stands for that of the Role. */
function enforce(cluster: Cluster) {
  const allows = (grant: Grant, call: ApiCall) =>
    describe(grant) === describe(call) &&
    (grant.namespace === undefined || call.namespace === cluster.namespace);
  cluster.mount((call, _request, response) => {
    if (call.caller === 'admin') return false;
    const grant = GRANTS[call.caller].find((each) => allows(each, call));
    if (grant !== undefined) return !used.add(grant);
    refused.push(`${call.caller}: ${describe(call)}`);
    forbid(response, call);
    return true;
  });
}

async function succeed(server: TestServer, method: string, path: string, body?: object) {
  const reply = await server.call(method, `/v1${path}`, body);
  if (reply.status >= 300) throw new Error(`${method} ${path}: ${JSON.stringify(reply.body)}`);
  return reply.body;
}

async function useSandbox(cluster: Cluster, server: TestServer, gatewayUrl: string) {
  const { id } = await server.create({
    timeout: 600,
    image: { uri: 'private.test/app', auth: { username: 'user', password: 'password' } },
    volumes: [{ name: 'data', mountPath: '/data', pvc: { claimName: 'data' } }],
    lifecycle: { activeTTLSeconds: 600 },
  });
  const path = `/sandboxes/${id}`;
  await fetch(`${gatewayUrl}/nobody/80/`);
  await succeed(server, 'GET', '/sandboxes');
  await succeed(server, 'PATCH', `${path}/metadata`, { team: 'a' });
  const expiresAt = new Date(Date.now() + 900_000).toISOString();
  await succeed(server, 'POST', `${path}/renew-expiration`, { expiresAt });
  for (const part of ['logs', 'events', 'inspect']) {
    await succeed(server, 'GET', `${path}/diagnostics/${part}`);
  }

  // A Lease is read only after a write to it has lost a race.
  await eventually('a Lease', () =>
    cluster.client.list(cluster.resource('Lease')).then(({ length }) => length),
  );
  const unmount = cluster.mount((call, _request, response) => {
    if (call.resource !== 'leases' || call.verb !== 'patch') return false;
    sendStatus(response, 409, 'Conflict', 'the object has been modified');
    unmount();
    return true;
  });
  await server.call('GET', `/v1${path}/proxy/1/`);
  await eventually('activity', async () => (await server.get(id)).lastActivity);

  for (const [action, state] of Object.entries({ pause: 'Paused', resume: 'Running' })) {
    await succeed(server, 'POST', `${path}/${action}`);
    await eventually(state, async () => (await server.state(id)) === state);
  }
  return id;
}

async function usePoolsAndSnapshots(server: TestServer, id: string) {
  const capacitySpec = { bufferMin: 0, bufferMax: 1, poolMin: 0, poolMax: 1 };
  const template = { spec: { containers: [{ name: 'sandbox', image: 'app' }] } };
  await succeed(server, 'POST', '/pools', { name: 'warm', template, capacitySpec });
  await succeed(server, 'GET', '/pools');
  await succeed(server, 'GET', '/pools/warm');
  await succeed(server, 'PUT', '/pools/warm', { capacitySpec });
  await succeed(server, 'DELETE', '/pools/warm');

  const snapshot = `/snapshots/${(await succeed(server, 'POST', `/sandboxes/${id}/snapshots`, {})).id}`;
  const isReady = async () => (await succeed(server, 'GET', snapshot)).status.state === 'Ready';
  await eventually('the snapshot', isReady);
  await succeed(server, 'GET', '/snapshots');
  await succeed(server, 'DELETE', snapshot);
}

async function useClaim(cluster: Cluster, server: TestServer) {
  await cluster.client.create(cluster.resource('SandboxClaim'), cluster.namespace, {
    metadata: {
      name: 'claim',
      annotations: { [LIFECYCLE_ANNOTATION]: '{"activeTTLSeconds":600}' },
    },
    spec: { warmPoolRef: { name: 'warm' } },
  });
  await eventually('its Sandbox', async () => (await server.state('claim-box')) === 'Running');
  await succeed(server, 'DELETE', '/sandboxes/claim-box');
}

async function useEverything(t: Test, provider: WorkloadProvider) {
  const cluster = await startCluster(t);
  await startController(t, cluster);
  enforce(cluster);
  const secureRuntime = '[secure_runtime]\ntype = "gvisor"\nk8s_runtime_class = "gvisor"\n';
  const toml = kubernetesToml(cluster, provider) + secureRuntime + renewalToml(undefined);
  const kubeconfig = `--kubeconfig=${cluster.kubeconfigFor('gateway')}`;
  const [server, gateway] = await Promise.all([
    startServer(t, { toml }),
    startGateway(t, [`--provider-type=${provider}`, kubeconfig, '--mode=uri']),
  ]);
  const id = await useSandbox(cluster, server, gateway.url);
  await (provider === 'batchsandbox'
    ? usePoolsAndSnapshots(server, id)
    : useClaim(cluster, server));
  await succeed(server, 'DELETE', `/sandboxes/${id}`);
  await eventually('the deletion', async () => (await server.state(id)) === 'gone');
}

for (const provider of ['batchsandbox', 'agent-sandbox'] as const) {
  await t.test(`the shipped rules allow every call with ${provider}`, async (t) => {
    await t.resolves(useEverything(t, provider));
    t.strictSame(refused, []);
  });
}

t.test('the shipped rules grant nothing that is not used', async (t) => {
  for (const [account, grants] of Object.entries(GRANTS)) {
    t.strictSame(grants.filter((grant) => !used.has(grant)).map(describe), [], account);
  }
});
