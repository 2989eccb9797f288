import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import pLimit from 'p-limit';
import { Client } from 'undici';
import { SECURE_ACCESS_ANNOTATION } from '../shared/kubernetes/keys.ts';
import { eventually } from '../test/support/eventually.ts';
import { apiServerBinary, NO_API_SERVER } from '../test/support/kubernetes/binary.ts';
import { startCluster, type Cluster } from '../test/support/kubernetes/cluster.ts';
import { sandboxObjects } from '../test/support/kubernetes/objects.ts';
import { freePort } from '../test/support/ports.ts';
import { startCommand } from '../test/support/programs.ts';
import { withScope, type Scope } from '../test/support/scope.ts';
import { percentile, printTable, progress, type Benchmark } from './report.ts';

const STARTS = 3;
const WORKERS = 2;

/** What the server would write, since the size of an object decides the time of a list. */
const BIN = { name: 'opensandbox-bin', mountPath: '/opt/opensandbox' };
const LIMITS = { cpu: '500m', memory: '512Mi' };
const POD = {
  volumes: [{ name: BIN.name, emptyDir: {} }],
  initContainers: [
    {
      name: 'execd-installer',
      image: 'opensandbox/execd:v1.0.18',
      command: [
        '/bin/sh',
        '-c',
        'cp ./execd ./bootstrap.sh /opt/opensandbox && chmod +x /opt/opensandbox/*',
      ],
      volumeMounts: [BIN],
    },
  ],
  containers: [
    {
      name: 'sandbox',
      image: 'python:3.12',
      command: ['/opt/opensandbox/bootstrap.sh', 'tail', '-f', '/dev/null'],
      env: [{ name: 'EXECD', value: '/opt/opensandbox/execd' }],
      resources: { limits: LIMITS, requests: LIMITS },
      volumeMounts: [BIN],
    },
  ],
};

export const run: Benchmark = async ({ quick }) => {
  if (apiServerBinary() === undefined) return console.log(`Skipped: ${NO_API_SERVER}.`);
  const rows = await withScope(async (scope) => {
    const cluster = await startCluster(scope, { crds: ['Sandbox'] });
    const objects = sandboxObjects(cluster, 'agent-sandbox');
    const appPort = await startApp(scope);
    const ids: string[] = [];
    const rows = [];
    for (const size of quick ? [1000] : [1000, 10_000]) {
      progress(`making ${size} sandboxes`);
      const added = Array.from({ length: size - ids.length }, () => randomUUID());
      const spec = { podTemplate: { spec: POD } };
      await pLimit(16).map(added, (id) => objects.createReady(id, '127.0.0.1', { spec }));
      ids.push(...added);

      progress(`starting a gateway ${STARTS} times, then changing objects`);
      const starts: number[] = [];
      for (let round = 0; round < STARTS; round++) {
        starts.push(
          await withScope(async (own) => (await startGateway(own, cluster, ids, appPort)).ms),
        );
      }
      const delays = await withScope(async (own) => {
        const { statusOf } = await startGateway(own, cluster, ids, appPort);
        const delays = [];
        for (const id of added.slice(0, quick ? 100 : 500)) {
          // A token turns 200 into 401 by the watch alone: a ready route is never looked up.
          const began = performance.now();
          const annotations = { [SECURE_ACCESS_ANNOTATION]: 'secret' };
          const patched = objects.patch(id, { metadata: { annotations } });
          while ((await statusOf(id)) !== 401) {
            if (performance.now() - began > 10_000) throw new Error(`${id} never changed`);
          }
          delays.push(performance.now() - began);
          await patched;
        }
        return delays;
      });
      rows.push({
        Sandboxes: size,
        'Start to first request, median s': (percentile(starts, 0.5) / 1000).toFixed(2),
        'Slowest s': (Math.max(...starts) / 1000).toFixed(2),
        Changes: delays.length,
        'Patch sent to routing, p50 ms': percentile(delays, 0.5).toFixed(1),
        'p99 ms': percentile(delays, 0.99).toFixed(1),
      });
    }
    return rows;
  });
  printTable(`Kubernetes provider (real API server, ${WORKERS} workers)`, rows);
};

async function startApp(scope: Scope): Promise<number> {
  const app = createServer((_request, response) => response.end('ok'));
  await once(app.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => app.close().closeAllConnections());
  return (app.address() as AddressInfo).port;
}

/** `ms` runs from the start of the process to a request that has reached the newest sandbox. */
async function startGateway(scope: Scope, cluster: Cluster, ids: string[], appPort: number) {
  const port = await freePort();
  const client = new Client(`http://127.0.0.1:${port}`);
  const statusOf = async (id: string) => {
    const reply = await client.request({ method: 'GET', path: `/${id}/${appPort}/` });
    await reply.body.dump();
    return reply.statusCode;
  };
  const began = performance.now();
  const gateway = startCommand(scope, 'gateway', [
    ...['--host=127.0.0.1', `--port=${port}`, '--mode=uri', `--workers=${WORKERS}`],
    ...['--provider-type=agent-sandbox', `--kubeconfig=${cluster.kubeconfig}`],
  ]);
  scope.teardown(() => client.destroy().then(() => gateway.stop()));
  await eventually('the gateway', async () => (await statusOf(ids.at(-1)!)) === 200, 60_000);
  return { statusOf, ms: performance.now() - began };
}
