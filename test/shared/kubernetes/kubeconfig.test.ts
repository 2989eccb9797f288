import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import t, { type Test } from 'tap';
import { parse } from 'yaml';
import { connectKubernetes } from '../../../shared/kubernetes/client.ts';
import { loadKubeconfig } from '../../../shared/kubernetes/kubeconfig.ts';
import { LEASES } from '../../../shared/kubernetes/resources.ts';
import { requireApiServer } from '../../support/kubernetes/binary.ts';
import { startCluster } from '../../support/kubernetes/cluster.ts';
import { writeKubeconfig } from '../../support/kubernetes/kubeconfig.ts';
import { tempFolder } from '../../support/scope.ts';

requireApiServer();
const cluster = await startCluster(t, { crds: ['Lease'] });
const adminFile = readFileSync(cluster.kubeconfig, 'utf8');
const server = parse(adminFile).clusters[0].cluster;

/** Gives a function that makes a call, and tells as whom it arrived. */
async function callerOf(t: Test, kubeconfig: string, skipTlsVerify?: boolean) {
  const client = await connectKubernetes({ kubeconfig, skipTlsVerify });
  t.teardown(() => client.close());
  return () => client.list(LEASES).then(() => cluster.calls.at(-1)?.caller);
}

function save(t: Test, content: string | Buffer): string {
  const path = join(tempFolder(t), 'config');
  writeFileSync(path, content);
  return path;
}

t.test('a token file is read again as it rotates', async (t) => {
  const kubeconfig = writeKubeconfig(t, server, { tokenFile: 'token' });
  const tokenFile = join(dirname(kubeconfig), 'token');
  writeFileSync(tokenFile, 'first\n');
  const caller = await callerOf(t, kubeconfig);
  t.equal(await caller(), 'first');

  writeFileSync(tokenFile, 'second\n');
  const RealDate = Date;
  const later = class extends RealDate {
    constructor() {
      super(RealDate.now() + 61_000);
    }
  };
  t.intercept(globalThis, 'Date', { value: later });
  t.equal(await caller(), 'second');
});

t.test('a credential plug-in supplies the token', async (t) => {
  const credential = JSON.stringify({ status: { token: 'from-plug-in' } });
  const kubeconfig = writeKubeconfig(t, server, { exec: { command: 'echo', args: [credential] } });
  t.equal(await (await callerOf(t, kubeconfig))(), 'from-plug-in');
});

t.test('an unknown certificate is refused unless checks are turned off', async (t) => {
  const kubeconfig = writeKubeconfig(t, { server: server.server }, { token: 'careless' });
  await t.rejects((await callerOf(t, kubeconfig))(), /certificate/);
  t.equal(await (await callerOf(t, kubeconfig, true))(), 'careless');
});

t.test('a file saved on Windows loads', async (t) => {
  const saved = Buffer.from(`\uFEFF${adminFile.replaceAll('\n', '\r\n')}`, 'utf16le');
  t.equal(await (await callerOf(t, save(t, saved)))(), 'admin');
});

t.test('of the files in KUBECONFIG, the first to name a thing wins', async (t) => {
  const files = ['/absent', cluster.kubeconfigFor('first'), cluster.kubeconfigFor('second')];
  const config = await loadKubeconfig(undefined, { KUBECONFIG: files.join(delimiter) });
  t.equal(config.getCurrentUser()?.token, 'first');
});

t.test('without a file, a pod uses its service account and anything else fails', async (t) => {
  const HOME = tempFolder(t);
  const inPod = await loadKubeconfig(undefined, { HOME, KUBERNETES_SERVICE_HOST: '127.0.0.1' });
  t.match(inPod.getCurrentUser()?.authProvider.config.tokenFile, /serviceaccount\/token$/);
  await t.rejects(loadKubeconfig(undefined, { HOME }), /No Kubernetes credentials.*KUBECONFIG/);
});

t.test('a broken file is named, and not quoted', async (t) => {
  const broken = save(t, 'users:\n- user: {token: s3cret\n  x: : :');
  const { message } = await loadKubeconfig(broken).catch((error) => error);
  t.match(message, `${broken}: not valid YAML at line`);
  t.notMatch(message, 's3cret');
  await t.rejects(loadKubeconfig(save(t, '')), /current-context names no cluster/);
  await t.rejects(loadKubeconfig('/absent'), /Cannot read the kubeconfig \/absent/);
});
