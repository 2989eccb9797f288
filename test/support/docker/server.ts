import { text } from 'node:stream/consumers';
import { request } from 'undici';
import { startServer, type ServerOptions } from '../control-plane.ts';
import {
  APP_ENTRYPOINT,
  clearSandboxes,
  IMAGES,
  sandboxParts,
  type TestEngine,
} from '../docker.ts';
import { eventually } from '../eventually.ts';
import type { Scope } from '../scope.ts';

/** Create fields for the web app. */
export const APP = { image: { uri: IMAGES.app }, entrypoint: APP_ENTRYPOINT };

export const POLICY = {
  defaultAction: 'deny',
  egress: [{ action: 'allow', target: 'example.test' }],
};

export interface DockerOptions {
  /** `false`: plain containers. */
  execd?: boolean;
  network?: string;
  /** More lines for those sections. */
  runtime?: string;
  docker?: string;
  egress?: string;
  /** More sections. */
  toml?: string;
}

export function dockerToml(options: DockerOptions = {}): string {
  const {
    execd = true,
    network = 'bridge',
    runtime = '',
    docker = '',
    egress = '',
    toml = '',
  } = options;
  return [
    `[runtime]\ntype = "docker"\n${execd ? `execd_image = "${IMAGES.execd}"` : ''}\n${runtime}`,
    `[docker]\nnetwork_mode = "${network}"\n${docker}`,
    `[egress]\nimage = "${IMAGES.egress}"\n${egress}`,
    `${toml}\n`,
  ].join('\n');
}

export type DockerServer = Awaited<ReturnType<typeof startDockerServer>>;

/** The real server on the engine, which is cleared of sandboxes afterwards. */
export async function startDockerServer(
  scope: Scope,
  { docker }: TestEngine,
  options: DockerOptions & ServerOptions = {},
) {
  scope.teardown(() => clearSandboxes(docker));
  const server = await startServer(scope, { ...options, toml: dockerToml(options) });
  return Object.assign(server, {
    /** The reply to a create of the web app, whatever its status. */
    tryCreate: (fields = {}, headers = {}) =>
      server.call('POST', '/v1/sandboxes', { ...APP, resourceLimits: {}, ...fields }, headers),
    endpoint: async (id: string, port: number): Promise<string> =>
      (await server.call('GET', `/v1/sandboxes/${id}/endpoints/${port}`)).body.endpoint,
    /** A page through the proxy route, once the sandbox serves it. */
    page: (id: string, path = '8080/'): Promise<string> =>
      eventually(`${path} of ${id}`, async () => {
        const { status, body } = await server.call('GET', `/v1/sandboxes/${id}/proxy/${path}`);
        return status === 200 && body;
      }),
    reaches: (id: string, state: string) =>
      eventually(`${id} to be ${state}`, async () => (await server.state(id)) === state),
  });
}

/** The page at an endpoint, once it is served. */
export function pageAt(endpoint: string, headers = {}): Promise<string> {
  return eventually(`a page at ${endpoint}`, async () => {
    const { statusCode, body } = await request(`http://${endpoint}`, { headers, reset: true });
    const page = await body.text();
    return statusCode === 200 && page;
  }) as Promise<string>;
}

/** Runs a shell command in a container, and gives its output. */
export async function runIn(
  { docker }: TestEngine,
  name: string,
  command: string,
): Promise<string> {
  const options = { Cmd: ['sh', '-c', command], AttachStdout: true, AttachStderr: true, Tty: true };
  const exec = await docker.getContainer(name).exec(options);
  return (await text(await exec.start({ Tty: true }))).replaceAll('\r', '').trim();
}

/** The names of the containers and volumes that sandboxes have on the engine. */
export async function partNames({ docker }: TestEngine): Promise<string[]> {
  const { containers, volumes } = await sandboxParts(docker);
  return [
    ...containers.map(({ Names }) => Names[0].slice(1)),
    ...volumes.map(({ Name }) => Name),
  ].sort();
}
