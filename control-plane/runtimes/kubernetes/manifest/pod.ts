import type {
  V1Container,
  V1PodSpec,
  V1SecurityContext,
  V1Volume,
  V1VolumeMount,
} from '@kubernetes/client-node';
import { EGRESS_AUTH_HEADER } from '../../../../shared/header-names.ts';
import type { Config } from '../../../config/schema.ts';
import { invalidParameter } from '../../../errors.ts';
import type { LaunchSpec, Volume } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { EGRESS_PORT, interceptsTls, sidecarEnv, splitEnv } from '../../egress-env.ts';
import {
  EXECD_FOLDER,
  execdEnv,
  ISOLATION_FOLDER,
  OPTIONAL_EXECD_FILES,
  wantsIsolation,
} from '../../execd-layout.ts';
import { containerCommand, containerEnv } from './command.ts';
import { mergeTemplate } from './merge.ts';
import { selectPlatform } from './platform.ts';
import { resourcesOf } from './resources.ts';

export const MAIN_CONTAINER = 'sandbox';

const EXECD_MOUNT = { name: 'opensandbox-bin', mountPath: EXECD_FOLDER };
const ISOLATION_MOUNT = { name: 'isolation-upper', mountPath: ISOLATION_FOLDER };

const RUNTIME_CLASSES = {
  '': undefined,
  gvisor: 'gvisor',
  kata: 'kata-qemu',
  firecracker: 'kata-fc',
};

const INSTALL_EXECD = [
  `cp ./execd ./bootstrap.sh ${EXECD_FOLDER}/`,
  `for file in ${OPTIONAL_EXECD_FILES.join(' ')}; do [ ! -e "$file" ] || cp "$file" ${EXECD_FOLDER}/; done`,
  `chmod +x ${EXECD_FOLDER}/execd ${EXECD_FOLDER}/bootstrap.sh`,
];

/** A kernel without IPv6 has no such file, and nothing to turn off. */
const IPV6_SWITCH = '/proc/sys/net/ipv6/conf/all/disable_ipv6';
const DISABLE_IPV6 = `[ ! -e ${IPV6_SWITCH} ] || echo 1 > ${IPV6_SWITCH}`;

/** In a pod that somebody else designed, the first container is taken for the sandbox. */
export function mainOf(containers: readonly V1Container[]): V1Container | undefined {
  return containers.find(({ name }) => name === MAIN_CONTAINER) ?? containers[0];
}

export function runtimeClassOf({ secure_runtime: secure }: Config): string | undefined {
  return secure.k8s_runtime_class ?? RUNTIME_CLASSES[secure.type];
}

export function pullSecretName(id: string): string {
  return `opensandbox-image-auth-${id}`;
}

/** The pod of a sandbox, laid over the operator's `template`. Throws for what cannot be honoured. */
export function buildPod(
  { id, egressToken }: Pick<Sandbox, 'id' | 'egressToken'>,
  spec: LaunchSpec,
  config: Config,
  template: Partial<V1PodSpec>,
): V1PodSpec {
  const scratch = [
    ...(config.runtime.execd_image || interceptsTls(spec) ? [EXECD_MOUNT] : []),
    ...(wantsIsolation(spec) ? [ISOLATION_MOUNT] : []),
  ];
  const user = userVolumes(spec.volumes, template);
  const mounts = [...scratch, ...user.mounts];
  const sidecars = egressToken === undefined ? [] : [sidecar(id, egressToken, spec, config)];
  const generated: V1PodSpec = {
    initContainers: installer(spec, config),
    containers: [mainContainer(id, spec, config, mounts), ...sidecars],
    volumes: [...scratch.map(({ name }) => ({ name, emptyDir: {} })), ...user.volumes],
    runtimeClassName: runtimeClassOf(config),
    nodeSelector: spec.platform && selectPlatform(spec.platform, template),
    imagePullSecrets: spec.image?.auth && [{ name: pullSecretName(id) }],
  };
  const base = { ...template, containers: templateContainers(template.containers ?? [], mounts) };
  const pod = mergeTemplate(base, { ...generated }) as unknown as V1PodSpec;
  if (spec.networkPolicy && (pod.hostNetwork || pod.containers[0]?.securityContext?.privileged)) {
    throw invalidParameter(
      "networkPolicy cannot be enforced: the server's template makes pods privileged, or gives " +
        "them the node's network",
    );
  }
  return pod;
}

/**
 * Finds the template's settings for the main container. Without one of that name, the first stands
 * in: wholly if it has no image, and else with its mounts alone, as in OpenSandbox.
 */
function templateContainers(containers: V1Container[], taken: V1VolumeMount[]): V1Container[] {
  const model = mainOf(containers);
  if (model === undefined) return [];
  const isMain = model.name === MAIN_CONTAINER || model.image === undefined;
  const volumeMounts = model.volumeMounts?.filter(
    ({ name }) => !taken.some((mount) => mount.name === name),
  );
  // Its `args` would become arguments of the caller's entrypoint.
  const main = { ...(isMain && model), name: MAIN_CONTAINER, args: undefined, volumeMounts };
  return [main, ...containers.filter((container) => !isMain || container !== model)];
}

function mainContainer(
  id: string,
  spec: LaunchSpec,
  config: Config,
  mounts: V1VolumeMount[],
): V1Container {
  const withExecd = config.runtime.execd_image !== undefined;
  const env = {
    ...splitEnv(spec).main,
    ...(withExecd && { EXECD: `${EXECD_FOLDER}/execd` }),
    ...execdEnv(id, config),
  };
  return {
    name: MAIN_CONTAINER,
    image: spec.image?.uri,
    imagePullPolicy: config.kubernetes.image_pull_policy,
    command: containerCommand(spec.entrypoint, env, withExecd),
    env: containerEnv(env),
    resources: resourcesOf(spec),
    volumeMounts: mounts,
    securityContext: securityContext(spec),
  };
}

function securityContext(spec: LaunchSpec): V1SecurityContext | undefined {
  // Only the sidecar may change the pod's packet filter.
  const capabilities = spec.networkPolicy && { drop: ['NET_ADMIN'] };
  if (!wantsIsolation(spec)) return capabilities && { capabilities };
  return {
    capabilities: { ...capabilities, add: ['SYS_ADMIN'] },
    seccompProfile: { type: 'Unconfined' },
    appArmorProfile: { type: 'Unconfined' },
  };
}

function installer(spec: LaunchSpec, config: Config): V1Container[] | undefined {
  const { execd_image: execdImage } = config.runtime;
  const { limits, requests } = config.kubernetes.execd_init_resources;
  const disablesIpv6 = spec.networkPolicy !== undefined && config.egress.disable_ipv6;
  const steps = [...(disablesIpv6 ? [DISABLE_IPV6] : []), ...(execdImage ? INSTALL_EXECD : [])];
  if (steps.length === 0) return undefined;
  return [
    {
      name: 'execd-installer',
      image: execdImage ?? config.egress.image,
      command: ['/bin/sh', '-c'],
      args: [['set -e', ...steps].join('\n')],
      volumeMounts: execdImage ? [EXECD_MOUNT] : undefined,
      resources: (limits ?? requests) && { limits, requests },
      securityContext: disablesIpv6 ? { privileged: true } : undefined,
    },
  ];
}

function sidecar(id: string, token: string, spec: LaunchSpec, { egress }: Config): V1Container {
  const { limits, requests } = egress;
  const httpHeaders = [{ name: EGRESS_AUTH_HEADER, value: token }];
  return {
    name: 'egress',
    image: egress.image,
    env: containerEnv(sidecarEnv(spec, { id, token }, egress)),
    securityContext: { capabilities: { add: ['NET_ADMIN'] } },
    ports: [{ name: 'egress-api', containerPort: EGRESS_PORT }],
    readinessProbe: {
      httpGet: { path: '/healthz', port: EGRESS_PORT, httpHeaders },
      periodSeconds: 1,
      failureThreshold: Math.ceil(egress.readiness_timeout_seconds),
    },
    resources: (limits ?? requests) && { limits, requests },
    volumeMounts: interceptsTls(spec) ? [EXECD_MOUNT] : undefined,
  };
}

function userVolumes(
  requested: readonly Volume[],
  template: Partial<V1PodSpec>,
): { volumes: V1Volume[]; mounts: V1VolumeMount[] } {
  // A request must not choose what the operator's own containers read.
  const reserved = [...(template.containers ?? []), ...(template.initContainers ?? [])]
    .filter(({ name, image }) => name !== MAIN_CONTAINER && image !== undefined)
    .flatMap(({ volumeMounts = [] }) => volumeMounts)
    .concat(EXECD_MOUNT, ISOLATION_MOUNT);
  const volumes: V1Volume[] = [];
  const mounts = requested.map(({ name, mountPath, readOnly, subPath, host, pvc }) => {
    if (reserved.some((mount) => mount.name === name)) {
      throw invalidParameter(`volumes: the name "${name}" is taken by the server. Use another.`);
    }
    // A pod that names one claim twice hangs on some storage drivers.
    const same = pvc && volumes.find((it) => it.persistentVolumeClaim?.claimName === pvc.claimName);
    if (same === undefined) {
      volumes.push({
        name,
        hostPath: host && { path: host.path, type: 'DirectoryOrCreate' },
        persistentVolumeClaim: pvc && { claimName: pvc.claimName },
      });
    }
    return { name: same?.name ?? name, mountPath, readOnly, subPath };
  });
  return { volumes, mounts };
}
