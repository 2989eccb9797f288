import type { ContainerCreateOptions, HostConfig, ImageInspectInfo } from 'dockerode';
import type { Config } from '../../../config/schema.ts';
import type { LaunchSpec } from '../../../lifecycle/create-request.ts';
import type { Sandbox } from '../../../lifecycle/sandbox.ts';
import { CREDENTIAL_PROXY_FLAG, sidecarEnv, splitEnv } from '../../egress-env.ts';
import { splitEntrypoint } from '../../entrypoint.ts';
import {
  BOOTSTRAP,
  EXECD_FOLDER,
  execdEnv,
  ISOLATION_FOLDER,
  wantsIsolation,
} from '../../execd-layout.ts';
import type { EngineInfo } from '../engine/engine.ts';
import { blankReserved, LABEL, present, recordLabels, type Labels } from '../labels.ts';
import { EXECD_PORT, HTTP_PORT, usesCredentialProxy, type PortMap } from '../network/network.ts';
import type { Mounts } from '../volumes/volumes.ts';
import { limitSettings } from './limits.ts';

/** What is the same for every sandbox. */
export interface Settings {
  readonly config: Config;
  readonly owner: string;
  /** The profile itself, for the engine reads no file. */
  readonly seccomp?: string;
}

/** All that has been found out and set aside for one sandbox. */
export interface Plan extends Settings {
  readonly sandbox: Sandbox;
  readonly spec: LaunchSpec;
  readonly engine: EngineInfo;
  readonly mounts: Mounts;
  readonly ports: PortMap;
}

/** An image, and the name under which to run it. */
export interface Source {
  readonly name: string;
  readonly image: ImageInspectInfo;
}

const NO_IPV6 = Object.fromEntries(
  ['all', 'default', 'lo'].map((device) => [`net.ipv6.conf.${device}.disable_ipv6`, '1']),
);

const FOR_ISOLATION: HostConfig = {
  CapAdd: ['SYS_ADMIN'],
  Tmpfs: { [ISOLATION_FOLDER]: '' },
  // The kernel lets a user namespace mount a /proc of its own only if nothing covers the outer one.
  MaskedPaths: [],
  ReadonlyPaths: [],
};

export function sandboxConfig(
  plan: Plan,
  source: Source,
  sidecarId?: string,
): ContainerCreateOptions {
  const { config, sandbox, spec, mounts, ports } = plan;
  const command = splitEntrypoint(spec.entrypoint);
  const network =
    sidecarId === undefined
      ? networking(config.docker.network_mode, plan)
      : { HostConfig: { NetworkMode: `container:${sidecarId}` } };
  return {
    Image: source.name,
    ...(config.runtime.execd_image === undefined
      ? { Entrypoint: command, Cmd: [] }
      : { Entrypoint: [BOOTSTRAP], Cmd: command }),
    Env: envList({
      // A snapshot inherits the flag, and would wait minutes for a certificate that never comes.
      ...(usesCredentialProxy(source.image.Config?.Env) && { [CREDENTIAL_PROXY_FLAG]: '' }),
      ...config.docker.sandbox_env,
      ...splitEnv(spec).main,
      ...execdEnv(sandbox.id, config),
    }),
    Labels: {
      ...blankReserved(source.image.Config?.Labels),
      ...recordLabels(sandbox),
      ...present({
        [LABEL.owner]: plan.owner,
        [LABEL.execdPort]: ports[EXECD_PORT],
        [LABEL.httpPort]: ports[HTTP_PORT],
        [LABEL.managedVolumes]: mounts.managed.length ? JSON.stringify(mounts.managed) : undefined,
      }),
    },
    ...network,
    HostConfig: {
      ...network.HostConfig,
      ...limitSettings(spec.resourceLimits, plan.engine),
      ...hardening(plan),
      Binds: [...config.docker.sandbox_binds, ...mounts.binds, ...runtimeBinds(mounts)],
    },
  };
}

export function sidecarConfig(plan: Plan, source: Source, token: string): ContainerCreateOptions {
  const { config, sandbox, spec } = plan;
  const network = networking('bridge', plan);
  return {
    Image: source.name,
    Env: envList(sidecarEnv(spec, { id: sandbox.id, token }, config.egress)),
    Labels: { [LABEL.sidecarFor]: sandbox.id, [LABEL.owner]: plan.owner },
    ...network,
    HostConfig: {
      ...network.HostConfig,
      ...limitSettings(config.egress.limits ?? {}, plan.engine, 'egress.limits'),
      CapAdd: ['NET_ADMIN'],
      Binds: runtimeBinds(plan.mounts),
      ...(config.egress.disable_ipv6 && { Sysctls: NO_IPV6 }),
    },
  };
}

export function secureRuntimeOf({ secure_runtime: secure }: Config): string | undefined {
  if (secure.type === '') return undefined;
  return secure.docker_runtime ?? (secure.type === 'gvisor' ? 'runsc' : 'kata-runtime');
}

function hardening({ config, spec, seccomp }: Plan): HostConfig {
  const { docker } = config;
  const isolates = wantsIsolation(spec);
  const dropped = new Set(docker.drop_capabilities);
  // With it, a sandbox could rewrite the firewall that it shares with its sidecar.
  if (spec.networkPolicy !== undefined) dropped.add('NET_ADMIN');
  if (isolates) dropped.delete('SYS_ADMIN');
  const profiles = present({
    apparmor: isolates ? 'unconfined' : docker.apparmor_profile,
    seccomp: isolates ? 'unconfined' : seccomp,
  });
  return {
    CapDrop: [...dropped],
    SecurityOpt: [
      ...(docker.no_new_privileges ? ['no-new-privileges:true'] : []),
      ...envList(profiles),
    ],
    PidsLimit: docker.pids_limit,
    Runtime: secureRuntimeOf(config),
    ...(isolates && FOR_ISOLATION),
  };
}

function networking(NetworkMode: string, { config, ports }: Plan): ContainerCreateOptions {
  const HostIp = config.docker.publish_host;
  const bindings = Object.entries(ports).map(
    ([port, hostPort]) => [`${port}/tcp`, [{ HostIp, HostPort: `${hostPort}` }]] as const,
  );
  return {
    ExposedPorts: Object.fromEntries(bindings.map(([port]) => [port, {}])),
    HostConfig: { NetworkMode, PortBindings: Object.fromEntries(bindings) },
  };
}

function runtimeBinds({ runtimeVolume }: Mounts): string[] {
  return runtimeVolume === undefined ? [] : [`${runtimeVolume}:${EXECD_FOLDER}:rw`];
}

function envList(values: Labels): string[] {
  return Object.entries(values).map(([name, value]) => `${name}=${value}`);
}
