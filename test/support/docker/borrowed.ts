import { once } from 'node:events';
import { createServer } from 'node:net';
import type Docker from 'dockerode';
import { eventually } from '../eventually.ts';

/** Held by whoever is using the engine. The system frees it however that process ends. */
const LOCK_PORT = 9377;

/**
 * Readies a user's own engine. Servers adopt and expire the sandboxes that they find, so test files
 * take turns, and an engine that has sandboxes of its own is refused.
 */
export async function borrowEngine(docker: Docker): Promise<void> {
  const lock = () => once(createServer().listen(LOCK_PORT, '127.0.0.1').unref(), 'listening');
  await eventually('another test file to finish with the engine', lock, 280_000);
  const { containers, volumes } = await sandboxParts(docker);
  if (containers.length + volumes.length > 0) {
    throw new Error('the engine at DOCKER_HOST has sandboxes or their volumes: use an empty one');
  }
  process.once('beforeExit', () => clearSandboxes(docker));
}

/** Every container and volume that a server has made, or would take for its own. */
export async function sandboxParts(docker: Docker) {
  const isPart = ({ Labels }: { Labels: object | null }) =>
    Object.keys(Labels ?? {}).some((key) => key.startsWith('opensandbox.io/'));
  return {
    containers: (await docker.listContainers({ all: true })).filter(isPart),
    volumes: ((await docker.listVolumes()).Volumes ?? []).filter(isPart),
  };
}

export async function clearSandboxes(docker: Docker): Promise<void> {
  await eventually('the engine to be cleared', async () => {
    const { containers, volumes } = await sandboxParts(docker);
    await Promise.all(containers.map(({ Id }) => docker.getContainer(Id).remove({ force: true })));
    return Promise.all(volumes.map(({ Name }) => docker.getVolume(Name).remove()));
  });
}
