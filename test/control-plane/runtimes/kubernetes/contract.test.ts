import t from 'tap';
import { kubernetesToml, startController } from '../../../support/kubernetes-controller.ts';
import { requireApiServer } from '../../../support/kubernetes/binary.ts';
import { startCluster } from '../../../support/kubernetes/cluster.ts';
import { freePort } from '../../../support/ports.ts';
import { webApp } from '../../../support/process-sandboxes.ts';
import { runtimeContract } from '../contract.ts';

requireApiServer();
const cluster = await startCluster(t);
const controller = await startController(t, cluster);

// Most of the time goes on waiting for deadlines.
t.jobs = 2;

for (const provider of ['batchsandbox', 'agent-sandbox'] as const) {
  void t.test(`the Kubernetes runtime on ${provider}`, (t) =>
    runtimeContract(t, {
      toml: kubernetesToml(cluster, provider),
      webApp: async () => {
        const port = await freePort();
        return { fields: webApp(port), port };
      },
      exiting: { entrypoint: ['sh', '-c', 'exit 1'] },
      unstartable: { image: { uri: 'missing/image' }, entrypoint: ['true'] },
      hasRemains: async (id) => (await controller.find(provider, id)) !== undefined,
    }),
  );
}
