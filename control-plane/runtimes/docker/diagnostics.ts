import { Writable, type Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { ContainerInspectInfo } from 'dockerode';
import type { Sandbox } from '../../lifecycle/sandbox.ts';
import { MAX_LOG_BYTES, type Diagnostics, type Identifiers } from '../runtime.ts';
import type { Containers, Inspection } from './engine/containers.ts';
import type { Engine } from './engine/engine.ts';
import { failAs } from './errors.ts';
import { ownAddress, publishedPorts } from './network/network.ts';
import { engineTime } from './observation.ts';

const SECRET_NAME = /SECRET|TOKEN|PASSWORD|KEY/i;

const failed = failAs('DOCKER::SANDBOX_QUERY_FAILED', 'Cannot read the diagnostics');

export class DockerDiagnostics implements Diagnostics {
  readonly #engine: Engine;
  readonly #containers: Containers;

  constructor(engine: Engine, containers: Containers) {
    this.#engine = engine;
    this.#containers = containers;
  }

  async logs(
    { id }: Sandbox,
    { tail, sinceSeconds }: { tail: number; sinceSeconds?: number },
  ): Promise<string> {
    const { main } = await this.#containers.require(id).catch(failed);
    const since =
      sinceSeconds === undefined ? 0 : Math.max(0, Math.floor(Date.now() / 1000 - sinceSeconds));
    return (await this.#readLogs(main.Id, { tail, since }).catch(failed)) || '(no logs)';
  }

  async events({ id }: Sandbox, limit: number): Promise<string> {
    const { main, sidecar } = await this.#containers.require(id).catch(failed);
    const lines = [main, ...(sidecar ? [sidecar] : [])].flatMap(eventsOf);
    return lines.toSorted().slice(-limit).join('\n');
  }

  async inspect({ id }: Sandbox): Promise<string> {
    return describe(await this.#containers.require(id).catch(failed));
  }

  async identifiers({ id }: Sandbox): Promise<Identifiers> {
    const found = await this.#containers.inspect(id).catch(failed);
    return {
      containerId: found?.main.Id,
      containerName: found?.main.Name.slice(1),
      sidecarContainerId: found?.sidecar?.Id,
    };
  }

  /** dockerode's own `logs` gathers the whole reply in memory. */
  async #readLogs(containerId: string, range: object): Promise<string> {
    const { modem } = this.#engine.docker;
    const request = {
      method: 'GET',
      path: `/containers/${containerId}/logs?`,
      options: { ...range, stdout: true, stderr: true, timestamps: true },
      statusCodes: { 200: true },
      isStream: true,
    };
    const stream = await new Promise<Readable>((resolve, reject) =>
      modem.dial(request, (error, reply) => (error ? reject(error) : resolve(reply as Readable))),
    );
    const chunks: Buffer[] = [];
    let size = 0;
    const newest = new Writable({
      write(chunk: Buffer, _encoding, done): void {
        chunks.push(chunk);
        size += chunk.length;
        while (size > MAX_LOG_BYTES) size -= chunks.shift()?.length ?? size;
        done();
      },
    });
    modem.demuxStream(stream, newest, newest);
    await finished(stream, { signal: AbortSignal.timeout(this.#engine.timeoutMs) }).finally(() =>
      stream.destroy(),
    );
    return Buffer.concat(chunks).toString();
  }
}

/** The engine keeps no history of a container, only the times of its last changes. */
function eventsOf({ Name, Created, State }: ContainerInspectInfo): string[] {
  const cause = [State.OOMKilled && 'OOMKilled', State.Error].filter(Boolean).join(', ');
  const exit = State.Running
    ? 'Stopped'
    : `Exited with code ${State.ExitCode}${cause && ` (${cause})`}`;
  const events = [
    [Created, 'Created'],
    [State.StartedAt, 'Started'],
    [State.FinishedAt, exit],
    ...(State.Health?.Log ?? []).map((check) => [
      check.Start,
      `Health check ended with code ${check.ExitCode}`,
    ]),
  ];
  return events.flatMap(([when, what]) => {
    const time = engineTime(when);
    return time === undefined ? [] : `${new Date(time).toISOString()} ${Name.slice(1)}: ${what}`;
  });
}

function describe(found: Inspection): string {
  const { Id, Name, Config, State, HostConfig } = found.main;
  const facts = {
    'Container ID': Id.slice(0, 12),
    Name: Name.slice(1),
    Image: Config.Image,
    Status: State.Status,
    OOMKilled: State.OOMKilled,
    'Exit Code': State.ExitCode,
    Error: State.Error || undefined,
    'Started At': State.StartedAt,
    'Finished At': engineTime(State.FinishedAt) && State.FinishedAt,
    CPU: HostConfig.NanoCpus ? `${HostConfig.NanoCpus / 1e9} cores` : undefined,
    Memory: HostConfig.Memory ? `${Math.round(HostConfig.Memory / 2 ** 20)} MiB` : undefined,
    'PIDs Limit': HostConfig.PidsLimit ?? undefined,
    Network: HostConfig.NetworkMode,
    Address: ownAddress(found),
    Sidecar: found.sidecar?.State.Status,
  };
  const sections = {
    Ports: Object.entries(publishedPorts(found)).map(
      ([port, hostPort]) => `${port} -> ${hostPort}`,
    ),
    Labels: Object.entries(Config.Labels).flatMap(([key, value]) =>
      value === '' ? [] : masked(`${key}=${value}`),
    ),
    Environment: (Config.Env ?? []).map(masked),
  };
  return [
    ...Object.entries(facts).flatMap(([name, value]) =>
      value === undefined ? [] : `${name}:`.padEnd(16) + String(value),
    ),
    ...Object.entries(sections).flatMap(([title, lines]) =>
      lines.length === 0 ? [] : ['', `${title}:`, ...lines.map((line) => `  ${line}`)],
    ),
  ].join('\n');
}

function masked(assignment: string): string {
  const [name = ''] = assignment.split('=', 1);
  return SECRET_NAME.test(name) ? `${name}=***` : assignment;
}
