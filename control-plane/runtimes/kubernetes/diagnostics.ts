import type { CoreV1Event, V1Container, V1Pod } from '@kubernetes/client-node';
import { PODS } from '../../../shared/kubernetes/resources.ts';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { MAX_LOG_BYTES, type Diagnostics, type Identifiers } from '../runtime.ts';
import type { Cluster } from './cluster.ts';
import { explained, unless } from './errors.ts';
import { mainOf } from './manifest/pod.ts';
import { findEvents, findPod } from './pods.ts';
import { containersOf, describeContainer } from './start-failure.ts';
import type { Workloads } from './watch/workloads.ts';

/** Shows no environment and no annotations, which is where the secrets are. */
export class PodDiagnostics implements Diagnostics {
  readonly #cluster: Cluster;
  readonly #workloads: Workloads;

  constructor(cluster: Cluster, workloads: Workloads) {
    this.#cluster = cluster;
    this.#workloads = workloads;
  }

  async logs(sandbox: Sandbox, options: { tail: number; sinceSeconds?: number }): Promise<string> {
    const { client, namespace } = this.#cluster;
    const pod = await this.#podOf(sandbox);
    if (pod === undefined) return noPod(sandbox);
    const log = client.connection.call(
      { verb: 'get', resource: PODS, namespace, name: pod.metadata?.name, subresource: 'log' },
      {
        container: mainOf(pod.spec?.containers ?? [])?.name,
        tailLines: options.tail,
        sinceSeconds: options.sinceSeconds || undefined,
        timestamps: true,
        limitBytes: MAX_LOG_BYTES,
      },
    );
    // Kubernetes answers 400 for a container that has yet to start.
    return (await explained(unless(log, 'BadRequest', 'NotFound'))) || '(no logs)';
  }

  async events(sandbox: Sandbox, limit: number): Promise<string> {
    const pod = await this.#podOf(sandbox);
    const names = new Set([this.#workloads.peekById(sandbox.id)?.name, pod?.metadata?.name]);
    const lists = [...names].flatMap((name) => (name ? findEvents(this.#cluster, name) : []));
    // Each line begins with its time.
    const lines = (await explained(Promise.all(lists))).flat().map(describeEvent).sort();
    return lines.slice(-limit).join('\n') || '(no events)';
  }

  async inspect(sandbox: Sandbox): Promise<string> {
    const pod = await this.#podOf(sandbox);
    return pod === undefined ? noPod(sandbox) : describePod(pod);
  }

  async identifiers(sandbox: Sandbox): Promise<Identifiers> {
    return {
      namespace: this.#cluster.namespace,
      workloadKind: this.#workloads.provider.kind,
      workloadName: this.#workloads.peekById(sandbox.id)?.name,
      podName: (await this.#podOf(sandbox))?.metadata?.name,
    };
  }

  async #podOf({ id }: Sandbox): Promise<V1Pod | undefined> {
    const workload = this.#workloads.peekById(id);
    return workload && explained(findPod(this.#cluster, workload));
  }
}

function noPod({ observed, failure }: Sandbox): string {
  return `(no pod: ${failure?.message ?? `the sandbox is ${observed.state}`})`;
}

function describeEvent(event: CoreV1Event): string {
  const { lastTimestamp, eventTime, metadata, type, reason, message = '', count = 1 } = event;
  const time = String(lastTimestamp ?? eventTime ?? metadata?.creationTimestamp);
  return `${time} ${type} ${reason}: ${message}${count > 1 ? ` (${count} times)` : ''}`;
}

function describePod(pod: V1Pod): string {
  const { metadata, spec, status } = pod;
  const facts = Object.entries({
    Pod: metadata?.name,
    Namespace: metadata?.namespace,
    Node: spec?.nodeName,
    Phase: status?.phase,
    'Pod IP': status?.podIP,
    Started: status?.startTime,
    'Runtime class': spec?.runtimeClassName,
  }).flatMap(([name, value]) => (value ? `${`${name}:`.padEnd(15)}${String(value)}` : []));
  const sections = Object.entries({
    Containers: containersOf(pod).map(
      (it) => `${describeContainer(it)} (${it.image}, ${it.restartCount} restarts)`,
    ),
    Conditions: (status?.conditions ?? []).map(({ type, status, reason, message }) =>
      [`${type}=${status}`, reason, message].filter(Boolean).join(': '),
    ),
    Resources: (spec?.containers ?? []).flatMap(describeResources),
    Labels: pairs(metadata?.labels),
  }).flatMap(([title, lines]) =>
    lines.length > 0 ? ['', `${title}:`, ...lines.map((line) => `  ${line}`)] : [],
  );
  return [...facts, ...sections].join('\n');
}

function describeResources({ name, resources }: V1Container): string[] {
  return (['requests', 'limits'] as const).flatMap((kind) =>
    resources?.[kind] ? `${name} ${kind}: ${pairs(resources[kind]).join(' ')}` : [],
  );
}

function pairs(map: Record<string, string> = {}): string[] {
  return Object.entries(map).map(([key, value]) => `${key}=${value}`);
}
