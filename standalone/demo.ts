import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { request } from 'undici';
import { parseCreateRequest } from '../control-plane/api/create/request.ts';
import type { Config } from '../control-plane/config/schema.ts';
import type { ControlPlane } from '../control-plane/control-plane.ts';
import type { Sandbox } from '../control-plane/lifecycle/sandbox.ts';
import { statusOf } from '../control-plane/lifecycle/status.ts';
import { API_KEY_HEADER } from '../shared/header-names.ts';
import { createLogger, messageOf } from '../shared/logger.ts';
import { accepts } from '../shared/wake/port-probe.ts';
import {
  DEFAULT_PORTS,
  freePort,
  localConfig,
  LOOPBACK,
  startEdge,
  type Edge,
  type Ports,
} from './edge.ts';

/** Far shorter than the defaults, so that there is something to watch. */
const INTERVAL_SECONDS = 3;
const ACTIVE_TTL_SECONDS = 10;
const TRAFFIC_SECONDS = 8;

const APP = fileURLToPath(new URL('assets/demo-app.js', import.meta.url));

/** Runs until `stopping`, and then removes every sandbox and file that it made. */
export async function runDemo(given: Partial<Ports>, stopping: AbortSignal): Promise<void> {
  const ports = {
    port: given.port ?? (await freePort(DEFAULT_PORTS.port)),
    gatewayPort:
      given.gatewayPort || (await freePort(given.gatewayPort ?? DEFAULT_PORTS.gatewayPort)),
  };
  const folder = mkdtempSync(join(tmpdir(), 'opensandbox-edge-'));
  const config = localConfig(folder, randomBytes(16).toString('hex'), ports);
  // Shorter than the interval, so that no intent just misses the end of a cooldown.
  config.renew_intent.min_interval_seconds = INTERVAL_SECONDS - 1;
  config.server.timeout_graceful_shutdown = 0;

  let edge: Edge | undefined;
  try {
    const flags = [
      `--port=${ports.gatewayPort}`,
      `--renew-intent-min-interval=${INTERVAL_SECONDS}`,
      '--drain-timeout=0s',
    ];
    edge = await startEdge(config, flags, createLogger('error'));
    await perform(edge, config, stopping);
  } catch (error) {
    if (!stopping.aborted) throw error;
  } finally {
    const sandboxes = edge?.controlPlane.sandboxes;
    const all = (await sandboxes?.list()) ?? [];
    await Promise.allSettled(all.map(async ({ id }) => sandboxes?.delete(id)));
    await edge?.close();
    rmSync(folder, { recursive: true, force: true });
  }
  console.log('\nStopped. Nothing is left running.');
}

async function perform(edge: Edge, config: Config, signal: AbortSignal): Promise<void> {
  const { controlPlane, gatewayPort } = edge;
  const [port, otherPort] = [await freePort(), await freePort()];
  const { id } = await controlPlane.sandboxes.create(parseCreateRequest(webSandbox(port), config), {
    waitMs: 20_000,
  });
  const host = `${id}-${port}.localhost:${gatewayPort}`;
  let requests = 0;
  const visit = async (): Promise<number> => {
    const reply = await request(`http://${LOOPBACK}:${gatewayPort}/`, {
      headers: { host },
      signal,
    });
    await reply.body.dump();
    requests++;
    return reply.statusCode;
  };
  // Not through the gateway, so that the first renewal comes when there is somebody to see it.
  const app = { host: LOOPBACK, port, pathPrefix: '', instance: id };
  for (let tries = 0; !(await accepts(app, false)); tries++) {
    if (tries === 300) throw new Error("the demo's web sandbox does not answer");
    await sleep(50, undefined, { signal });
  }

  const api = `http://${LOOPBACK}:${controlPlane.port}`;
  const body = JSON.stringify(webSandbox(otherPort)).replaceAll("'", `'\\''`);
  console.log(`opensandbox-edge is running. Sandboxes here are plain local processes, with no isolation.

  Sandbox   http://${host}
  Console   ${api}/console
  API key   ${config.server.api_key}

Create another, which will be at http://<its id>-${otherPort}.localhost:${gatewayPort}:

  curl ${api}/v1/sandboxes -H '${API_KEY_HEADER}: ${config.server.api_key}' -H 'Content-Type: application/json' -d '${body}'

Ctrl-C stops everything.
`);
  narrate(controlPlane);

  say(
    `sending requests for ${TRAFFIC_SECONDS} s; at most one renewal follows every ${INTERVAL_SECONDS} s`,
  );
  for (const end = performance.now() + TRAFFIC_SECONDS * 1000; performance.now() < end;) {
    await visit();
    await sleep(5, undefined, { signal });
  }
  say(
    `sent ${requests} requests; left alone for ${ACTIVE_TTL_SECONDS} s, the sandbox will be suspended`,
  );
  while (controlPlane.routes.peek(id)?.state === 'ready') await sleep(200, undefined, { signal });
  await sleep(2000, undefined, { signal });

  say('sending one more request');
  const sentAt = performance.now();
  const status = await visit().catch(messageOf);
  say(
    `answered ${status} after ${Math.round(performance.now() - sentAt)} ms. Your turn: open the URL above`,
  );
  if (!signal.aborted) await once(signal, 'abort');
}

function webSandbox(port: number): object {
  return {
    image: { uri: 'demo' },
    entrypoint: [process.execPath, APP, `${port}`],
    resourceLimits: {},
    timeout: 60,
    extensions: { 'access.renew.extend.seconds': '3600' },
    lifecycle: { activeTTLSeconds: ACTIVE_TTL_SECONDS },
  };
}

/** Prints each renewal and change of state as it is stored. */
function narrate({ store }: ControlPlane): void {
  const seen = new Map<string, Sandbox>([...store.all()].map((sandbox) => [sandbox.id, sandbox]));
  store.subscribe((id, sandbox) => {
    const news = describeChange(seen.get(id), sandbox);
    if (sandbox === undefined) seen.delete(id);
    else seen.set(id, sandbox);
    if (news !== undefined) say(`${id.slice(0, 8)} ${news}`);
  });
}

function describeChange(
  before: Sandbox | undefined,
  after: Sandbox | undefined,
): string | undefined {
  if (after === undefined) return before?.ending === 'expired' ? 'expired' : 'deleted';
  if (before === undefined) return 'created';
  if (after.expiresAt !== before.expiresAt)
    return `renewed until ${clockTime(after.expiresAt ?? 0)}`;
  const { state } = statusOf(after);
  if (state === statusOf(before).state) return undefined;
  if (after.hold?.by === 'idle' && state === 'Paused')
    return 'suspended: its process has ended, its files are kept';
  if (after.hold?.by === 'idle' && state === 'Running') return 'woken';
  return state === 'Paused' || state === 'Failed' || state === 'Terminated'
    ? state.toLowerCase()
    : undefined;
}

function say(message: string): void {
  console.log(`${clockTime(Date.now())}  ${message}`);
}

function clockTime(at: number): string {
  return new Date(at).toTimeString().slice(0, 8);
}
