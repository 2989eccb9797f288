import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { connectKubernetes, type KubernetesClient } from '../../../shared/kubernetes/client.ts';
import type { Condition } from '../../../shared/kubernetes/objects.ts';
import { qualifiedName, type Resource } from '../../../shared/kubernetes/resources.ts';
import { eventually } from '../eventually.ts';
import { freePort } from '../ports.ts';
import { startProgram, type Program } from '../programs.ts';
import { tempFolder, type Scope } from '../scope.ts';
import { readCall, type ApiCall } from './api-call.ts';
import { requireApiServer } from './binary.ts';
import {
  ALL_CRD_KINDS,
  CRDS,
  definitionOf,
  resourceOf,
  type AgentVersion,
  type CrdKind,
} from './crds.ts';
import { NAMESPACE, writeKubeconfig } from './kubeconfig.ts';

export interface ClusterOptions {
  /** All of them by default. */
  crds?: CrdKind[];
  /** The one version of agent-sandbox that is served. */
  agentVersion?: AgentVersion;
}

/**
 * Returns whether it has taken the request. One that none takes goes to the real API server, as
 * does one that is taken and later passed on.
 */
export type Handler = (
  call: ApiCall,
  request: IncomingMessage,
  response: ServerResponse,
  passOn: () => void,
) => boolean;

export interface Cluster {
  /** The namespace of the kubeconfigs' context. Any other works too, without being created. */
  namespace: string;
  /** The file of the caller `admin`, whose `client` this is. */
  kubeconfig: string;
  client: KubernetesClient;
  /** A file whose calls are logged under this name. */
  kubeconfigFor(caller: string): string;
  calls: ApiCall[];
  /** As this cluster serves it. */
  resource(kind: CrdKind): Resource;
  install(kind: CrdKind): Promise<void>;
  /** For core resources and faults. The latest is asked first. Returns the function that unmounts. */
  mount(handler: Handler): () => void;
  /** Kills the API server: connections are cut and new ones refused. */
  stop(): Promise<void>;
  /** Stops it if it runs, and starts it at the same address with the same data. */
  restart(): Promise<void>;
}

/**
 * Kubernetes' real server for custom resources, behind a front that logs calls and serves the
 * mounted handlers. No controller runs, so nothing writes a status or collects garbage.
 */
export async function startCluster(scope: Scope, options: ClusterOptions = {}): Promise<Cluster> {
  const { crds = ALL_CRD_KINDS, agentVersion = 'v1beta1' } = options;
  const binary = requireApiServer();
  const folder = tempFolder(scope);
  const certFile = join(folder, 'certs', 'apiserver.crt');
  const port = await freePort();
  const calls: ApiCall[] = [];
  const handlers = new Set<Handler>();
  const installed: Resource[] = [];
  let program: Program | undefined;
  let front: https.Server | undefined;

  const stop = async () => {
    front?.close().closeAllConnections();
    await program?.stop('SIGKILL');
  };

  const restart = async () => {
    await stop();
    program = startProgram(scope, binary, ['-dir', folder], { stdio: 'pipe' });
    const [backPort] = await program.waitFor(/^\d+$/m, 60_000);
    const [cert, key] = [certFile, certFile.replace(/crt$/, 'key')].map((f) => readFileSync(f));
    const agent = new https.Agent({ keepAlive: true, ca: cert });
    const back = { host: '127.0.0.1', port: backPort, agent };
    await eventually('the API server', () => isReady(back), 60_000);

    front = https.createServer({ cert, key, keepAliveTimeout: 90_000 }, (request, response) => {
      const call = readCall(request);
      calls.push(call);
      const passOn = () => relay(back, request, response);
      const takes = (handler: Handler) => handler(call, request, response, passOn);
      if (![...handlers].reverse().some(takes)) passOn();
    });
    await once(front.listen(port, '127.0.0.1'), 'listening');
    for (const resource of installed) await served(resource);
  };
  await restart();
  scope.teardown(stop);

  const server = { server: `https://127.0.0.1:${port}`, 'certificate-authority': certFile };
  const kubeconfigFor = (caller: string) => writeKubeconfig(scope, server, { token: caller });
  const kubeconfig = kubeconfigFor('admin');
  const client = await connectKubernetes({ kubeconfig, timeoutMs: 60_000 });
  scope.teardown(() => client.close());

  const resource = (kind: CrdKind) => resourceOf(kind, agentVersion);
  const served = (wanted: Resource) => eventually(wanted.plural, () => client.served([wanted]));
  const install = async (kind: CrdKind) => {
    await client.create(CRDS, undefined, definitionOf(kind, agentVersion));
    installed.push(await served(resource(kind)));
    await eventually('an aged CRD', () => backdate(client, resource(kind)));
  };
  await Promise.all(crds.map(install));

  const mount = (handler: Handler) => {
    handlers.add(handler);
    return () => void handlers.delete(handler);
  };
  return {
    namespace: NAMESPACE,
    kubeconfig,
    client,
    kubeconfigFor,
    calls,
    resource,
    install,
    mount,
    stop,
    restart,
  };
}

/** The API server holds each create for 2 s while the CRD is under 5 s old. */
async function backdate(client: KubernetesClient, resource: Resource) {
  const name = qualifiedName(resource);
  const crd = await client.get<{ status: { conditions: Condition[] } }>(CRDS, undefined, name);
  const lastTransitionTime = '2020-01-01T00:00:00Z';
  const conditions = crd!.status.conditions.map((each) => ({ ...each, lastTransitionTime }));
  return client.patch(CRDS, undefined, name, { status: { conditions } }, 'status');
}

async function isReady(back: https.RequestOptions): Promise<boolean> {
  const [response] = await once(https.get({ ...back, path: '/readyz' }), 'response');
  return response.resume().statusCode === 200;
}

function relay(back: https.RequestOptions, request: IncomingMessage, response: ServerResponse) {
  const { method, url: path } = request;
  const { authorization, ...headers } = request.headers;
  const onward = https.request({ ...back, method, path, headers }, (answer) => {
    response.writeHead(answer.statusCode!, answer.headers).flushHeaders();
    pipeline(answer, response, () => {});
  });
  onward.on('error', () => response.destroy());
  response.on('close', () => response.writableFinished || onward.destroy());
  request.pipe(onward);
}
