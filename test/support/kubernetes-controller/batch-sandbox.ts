import { isDeepStrictEqual } from 'node:util';
import { ENDPOINTS_ANNOTATION } from '../../../shared/kubernetes/keys.ts';
import { condition, ownerOf, type Item, type World } from './world.ts';

const ALLOCATION = 'sandbox.opensandbox.io/alloc-status';
const COUNTS = { replicas: 0, allocated: 0, ready: 0 };
const TASKS = { taskFailed: 0, taskPending: 0, taskRunning: 0, taskSucceed: 0, taskUnknown: 0 };

/** The one condition that is true in each phase. The controller drops those that are false. */
const PHASE_CONDITIONS = {
  Pending: 'Progressing',
  Pausing: 'Progressing',
  Resuming: 'Progressing',
  Succeed: 'Ready',
  Paused: 'Paused',
};

/** One step of OpenSandbox's controller. Each write brings the next. */
export async function reconcileBatch(world: World, object: Item) {
  const { metadata, spec, status = {} } = object;
  if (world.isDue(object, spec.expireTime)) return world.delete('BatchSandbox', metadata.name);
  if (status.phase === 'Pausing') return continuePause(world, object);
  if (status.phase === 'Resuming') return continueResume(world, object);

  // Whatever changed in the spec, a `pause` that is still there is carried out again.
  if (spec.pause !== undefined && metadata.generation! > (status.pauseObservedGeneration ?? 0)) {
    if (!spec.pause) return enter(world, object, 'Resuming', { ResumeFailed: null });
    await world.delete('SandboxSnapshot', pauseSnapshot(object));
    return enter(world, object, 'Pausing', { PauseFailed: null });
  }
  if (status.phase === 'Paused') return followPod(world, object, undefined, 'Paused');
  const pod = await ensurePod(world, object);
  if (pod !== undefined) return followPod(world, object, pod, phaseOf(object, pod, 'Pending'));
}

export async function reconcileSnapshot(world: World, snapshot: Item) {
  if (snapshot.status?.phase !== undefined || world.faults.snapshotsHang) return;
  const source = await world.get('BatchSandbox', snapshot.spec.sandboxName);
  const pod = source && podOf(world, source);
  if (pod === undefined || world.faults.snapshotsFail) {
    const message = pod ? 'the registry refused the push' : 'no pod to take it from';
    const conditions = [condition(snapshot, 'Failed', true, 'CommitFailed', message)];
    return world.patch(snapshot, { status: { phase: 'Failed', conditions } });
  }
  const containers = pod.spec.containers.map(({ name }) => ({
    containerName: name,
    imageUri: `registry.test/${snapshot.metadata.name}-${name}`,
  }));
  const conditions = [condition(snapshot, 'Ready', true, 'Committed')];
  return world.patch(snapshot, { status: { phase: 'Succeed', containers, conditions } });
}

async function continuePause(world: World, object: Item) {
  const name = pauseSnapshot(object);
  const snapshot = await world.get('SandboxSnapshot', name);
  const pod = podOf(world, object);
  if (snapshot === undefined) {
    const metadata = { name, ownerReferences: [ownerOf(object)] };
    return world.create('SandboxSnapshot', {
      metadata,
      spec: { sandboxName: object.metadata.name },
    });
  }
  if (snapshot.status?.phase === 'Failed') {
    const PauseFailed = snapshot.status.conditions[0].message;
    return enter(world, object, pod ? 'Succeed' : 'Failed', { PauseFailed });
  }
  if (snapshot.status?.phase !== 'Succeed') return;
  if (object.spec.poolRef) {
    return world.patch(object, { spec: { poolRef: null, template: { spec: pod!.spec } } });
  }
  if (pod !== undefined) world.kubelet.stop(pod.metadata.name);
  return enter(world, object, 'Paused');
}

async function continueResume(world: World, object: Item) {
  const snapshot = await world.get('SandboxSnapshot', pauseSnapshot(object));
  if (snapshot?.status?.phase !== 'Succeed') {
    if (podOf(world, object)?.status.phase === 'Running') return enter(world, object, 'Succeed');
    return enter(world, object, 'Paused', { ResumeFailed: 'SandboxSnapshot not found' });
  }
  const { containers } = object.spec.template.spec;
  const restored = containers.map((container, index) => ({
    ...container,
    image: snapshot.status.containers[index].imageUri,
  }));
  if (!isDeepStrictEqual(restored, containers)) {
    return world.patch(object, { spec: { template: { spec: { containers: restored } } } });
  }
  const pod = await ensurePod(world, object);
  if (pod === undefined) return;
  const written = await followPod(world, object, pod, phaseOf(object, pod, 'Resuming'));
  if (written.status.phase === 'Succeed')
    await world.delete('SandboxSnapshot', pauseSnapshot(object));
}

async function ensurePod(world: World, object: Item): Promise<Item | undefined> {
  const { metadata, spec } = object;
  let { template } = spec;
  if (spec.poolRef) {
    const pool = await world.get('Pool', spec.poolRef);
    if (!pool?.spec.capacitySpec.poolMax) return undefined;
    const { command, env } = spec.taskTemplate?.spec.process ?? {};
    const script = command?.[2].replace(/^\S+bootstrap\.sh /, 'exec ').replace(/ &$/, '');
    const task = script && { command: ['sh', '-c', script], env };
    template = { spec: { containers: [{ ...pool.spec.template.spec.containers[0], ...task }] } };
  }
  const name = spec.poolRef ? `${spec.poolRef}-${metadata.uid}` : `${metadata.name}-0`;
  const { pod, refusal } = world.kubelet.ensure(name, template, object);
  if (refusal !== undefined) {
    const message = `failed to create pod: ${refusal}, pod: ${JSON.stringify(template)}`;
    world.core.recordEvent(object, 'Warning', 'FailedCreate', message);
  }
  return pod;
}

/** An exit is not among the failures that the controller knows: it only makes the pod unready. */
function phaseOf(object: Item, pod: Item, unready: string): string {
  if (object.status?.phase === 'Failed' || waitingReason(pod)) return 'Failed';
  return pod.status.phase === 'Running' ? 'Succeed' : unready;
}

async function followPod(world: World, object: Item, pod: Item | undefined, phase: string) {
  const annotations = {
    [ENDPOINTS_ANNOTATION]: JSON.stringify(pod ? [pod.status.podIP ?? ''] : []),
    ...(pod &&
      object.spec.poolRef && { [ALLOCATION]: JSON.stringify({ pods: [pod.metadata.name] }) }),
  };
  if (
    Object.entries(annotations).some(([key, text]) => object.metadata.annotations?.[key] !== text)
  ) {
    object = await world.patch(object, { metadata: { annotations } });
  }
  const reason = pod && waitingReason(pod);
  const failures = reason
    ? { PodFailed: `1/1 observed pods failed; primary reason=${reason}` }
    : {};
  return enter(world, object, phase, failures, {
    replicas: pod ? 1 : 0,
    allocated: pod?.status.podIP ? 1 : 0,
    ready: pod?.status.phase === 'Running' ? 1 : 0,
    // As in the original, the change of images in a resume stays unacknowledged until it is over.
    ...(object.status?.phase === 'Resuming' && {
      pauseObservedGeneration: object.status.pauseObservedGeneration,
    }),
  });
}

/** Writes the phase, and acknowledges the spec. A failure stays until it is set to `null`. */
async function enter(world: World, object: Item, phase: string, failures = {}, more = {}) {
  const kept = (object.status?.conditions ?? []).filter(
    ({ type }) => type.endsWith('Failed') && !(type in failures),
  );
  const conditions = [
    ...(phase in PHASE_CONDITIONS ? [condition(object, PHASE_CONDITIONS[phase], true, phase)] : []),
    ...kept,
    ...Object.entries<string | null>(failures).flatMap(([type, message]) =>
      message === null ? [] : condition(object, type, true, type, message),
    ),
  ];
  const pauseObservedGeneration = object.metadata.generation;
  const status = {
    ...COUNTS,
    ...TASKS,
    ...object.status,
    pauseObservedGeneration,
    ...more,
    phase,
    conditions,
  };
  return isDeepStrictEqual(status, object.status) ? object : world.patch(object, { status });
}

function podOf(world: World, { metadata: { uid } }: Item): Item | undefined {
  return [...world.core.pods.values()].find((pod) => pod.metadata.ownerReferences![0]!.uid === uid);
}

function waitingReason(pod: Item): string | undefined {
  return pod.status.containerStatuses?.[0].state.waiting?.reason;
}

function pauseSnapshot({ metadata }: Item): string {
  return `${metadata.name}-pause`;
}
