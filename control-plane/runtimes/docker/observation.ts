import type { ContainerInfo, ContainerInspectInfo } from 'dockerode';
import { parseTimestamp } from '../../../shared/timestamp.ts';
import type { Observation, SandboxState, Status } from '../../lifecycle/sandbox.ts';
import { hasSidecar, type Inspection } from './engine/containers.ts';
import { LABEL, present } from './labels.ts';
import {
  locate,
  ownAddress,
  publishedPorts,
  usesHostNetwork,
  type NetworkSettings,
} from './network/network.ts';

/** Why a container that is not running is as it should be. The engine cannot tell. */
export interface Circumstances {
  /** It was stopped for idleness. */
  readonly suspended: boolean;
  /** The engine freezes a container while it takes a snapshot. */
  readonly snapshotting: boolean;
}

export function observationOf(
  found: Inspection,
  circumstances: Circumstances,
  network: NetworkSettings,
): Observation {
  const { main } = found;
  const location = main.State.Running ? locate(found, network) : undefined;
  const details = present({
    network: usesHostNetwork(main) ? 'host' : undefined,
    address: ownAddress(found),
    ports: JSON.stringify(publishedPorts(found)),
    volumes: main.Config.Labels[LABEL.managedVolumes],
  });
  return { ...statusOf(found, circumstances), ...(location && { location }), details };
}

/** The state of a container in a list, which gives the exit code only inside a sentence. */
export function listedState(container: ContainerInfo, circumstances: Circumstances): SandboxState {
  const exitCode = Number(/^Exited \((\d+)\)/.exec(container.Status)?.[1] ?? 0);
  return describe(container.State, exitCode, circumstances).state;
}

/** The engine gives year 1 for what has not happened yet. */
export function engineTime(text: string | undefined): number | undefined {
  const time = parseTimestamp(text ?? '');
  return time !== undefined && time > 0 ? time : undefined;
}

function statusOf({ main, sidecar }: Inspection, circumstances: Circumstances): Status {
  const status = describe(main.State.Status, main.State.ExitCode, circumstances);
  if (status.state === 'Running' && hasSidecar(main) && !sidecar?.State.Running) {
    const message = 'The egress sidecar has ended, and the sandbox has no network without it.';
    const since = lastChange(sidecar ?? main);
    return { state: 'Failed', reason: 'EGRESS_SIDECAR_EXITED', message, since };
  }
  const memory = status.state === 'Failed' && main.State.OOMKilled ? ' It ran out of memory.' : '';
  return { ...status, message: status.message + memory, since: lastChange(main) };
}

function lastChange({ State, Created }: ContainerInspectInfo): number {
  return engineTime(State.Running ? State.StartedAt : State.FinishedAt) ?? engineTime(Created) ?? 0;
}

type Description = Required<Omit<Status, 'since'>>;

function describe(status: string, exitCode: number, circumstances: Circumstances): Description {
  const is = (state: SandboxState, reason: string, words: string): Description => ({
    state,
    reason: `CONTAINER_${reason}`,
    message: `The container ${words}.`,
  });
  switch (status === 'paused' && circumstances.snapshotting ? 'running' : status) {
    case 'running':
      return is('Running', 'RUNNING', 'is running');
    case 'restarting':
      return is('Running', 'RESTARTING', 'is restarting');
    case 'paused':
      return is('Paused', 'PAUSED', 'is paused');
    case 'created':
      return is('Pending', 'STARTING', 'is starting');
    case 'removing':
      return is('Stopping', 'REMOVING', 'is being removed');
    case 'exited':
    case 'dead':
      if (circumstances.suspended)
        return is('Paused', 'STOPPED', 'is stopped, and keeps its files');
      if (exitCode === 0) return is('Terminated', 'EXITED', 'exited with code 0');
      return is('Failed', 'EXITED_ERROR', `exited with code ${exitCode}`);
    default:
      return is('Failed', 'STATE_UNKNOWN', `is in the unknown state "${status}"`);
  }
}
