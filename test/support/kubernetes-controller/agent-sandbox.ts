import { isDeepStrictEqual } from 'node:util';
import { condition, ownerOf, type Item, type World } from './world.ts';

const NAME_LABEL = 'agents.x-k8s.io/sandbox-name-hash';
const FINISHED = { Succeeded: 'PodSucceeded', Failed: 'PodFailed' };

/** One step of agent-sandbox's controller, in either API version. It makes no Service. */
export async function reconcileAgent(world: World, object: Item) {
  const { metadata, spec } = object;
  const is = condition.bind(undefined, object);
  const report = (conditions: object[], podIP?: string) => {
    const status = { conditions, selector: `${NAME_LABEL}=${metadata.uid}` };
    const same = isDeepStrictEqual({ ...status, ...(podIP && { podIPs: [podIP] }) }, object.status);
    return same || world.patch(object, { status: { ...status, podIPs: podIP ? [podIP] : null } });
  };

  if (world.isDue(object, spec.shutdownTime)) {
    world.kubelet.stop(metadata.name);
    if (spec.shutdownPolicy === 'Delete') return world.delete('Sandbox', metadata.name);
    return report([is('Ready', false, 'SandboxExpired', 'Sandbox has expired')]);
  }
  if (spec.operatingMode === 'Suspended' || spec.replicas === 0) {
    const gone = !world.core.pods.has(metadata.name);
    world.kubelet.stop(metadata.name);
    return report([
      is('Ready', false, 'SandboxSuspended', `Sandbox is ${gone ? 'suspended' : 'suspending'}`),
      is('Suspended', gone, gone ? 'PodTerminated' : 'PodTerminating'),
    ]);
  }

  const labels = { [NAME_LABEL]: metadata.uid };
  const { pod, refusal } = world.kubelet.ensure(metadata.name, spec.podTemplate, object, labels);
  if (pod === undefined)
    return report([is('Ready', false, 'ReconcilerError', `Error seen: ${refusal}`)]);
  const { phase, podIP, conditions: [unscheduled] = [] } = pod.status;
  const ready = phase === 'Running';
  const reason = FINISHED[phase] ?? (ready ? 'DependenciesReady' : 'DependenciesNotReady');
  return report(
    [
      is('Ready', ready, reason, `Pod exists with phase: ${phase}`),
      is('Suspended', false, 'NotSuspended'),
      is('PodScheduled', !unscheduled, unscheduled?.reason ?? 'PodScheduled', unscheduled?.message),
      ...(phase in FINISHED ? [is('Finished', true, reason)] : []),
    ],
    podIP,
  );
}

/** Until it expires, a claim keeps a Sandbox in being. That one sleeps, whatever pool is named. */
export async function reconcileClaim(world: World, claim: Item) {
  const name = `${claim.metadata.name}-box`;
  const { shutdownTime, shutdownPolicy } = claim.spec.lifecycle ?? {};
  if (world.isDue(claim, shutdownTime)) {
    if (shutdownPolicy === 'Retain') return world.delete('Sandbox', name);
    return world.delete('SandboxClaim', claim.metadata.name);
  }
  if ((await world.get('Sandbox', name)) === undefined) {
    const podTemplate = { spec: { containers: [{ name: 'workspace', image: 'workspace' }] } };
    const metadata = { name, ownerReferences: [ownerOf(claim)] };
    await world.create('Sandbox', { metadata, spec: { podTemplate } });
  }
  if (claim.status?.sandbox?.name !== name)
    await world.patch(claim, { status: { sandbox: { name } } });
}
