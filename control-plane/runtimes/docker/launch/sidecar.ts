import { setTimeout as sleep } from 'node:timers/promises';
import type { Container } from 'dockerode';
import { Client } from 'undici';
import { EGRESS_AUTH_HEADER } from '../../../../shared/header-names.ts';
import { messageOf } from '../../../../shared/logger.ts';
import { authority } from '../../../../shared/route.ts';

export interface SidecarProbe {
  readonly host: string;
  /** Where the sidecar's own port is published. */
  readonly port: number;
  readonly token: string;
  readonly timeoutSeconds: number;
}

const TRY_TIMEOUT_MS = 1000;
const FIRST_PAUSE_MS = 10;
const LAST_PAUSE_MS = 200;

/** A sandbox that started before its sidecar was ready would have the network unfiltered. */
export async function awaitSidecar(
  sidecar: Container,
  probe: SidecarProbe,
  signal?: AbortSignal,
): Promise<void> {
  const deadline = performance.now() + probe.timeoutSeconds * 1000;
  for (let pauseMs = FIRST_PAUSE_MS; ; pauseMs = Math.min(pauseMs * 2, LAST_PAUSE_MS)) {
    const problem = await whyNotReady(probe);
    if (problem === undefined) return;
    const { State } = await sidecar.inspect();
    if (!State.Running) throw new Error(`the egress sidecar exited with code ${State.ExitCode}`);
    if (performance.now() > deadline) {
      throw new Error(
        `the egress sidecar was not ready within ${probe.timeoutSeconds} s: ${problem}`,
      );
    }
    await sleep(pauseMs, undefined, { signal });
  }
}

async function whyNotReady({ host, port, token }: SidecarProbe): Promise<string | undefined> {
  const client = new Client(`http://${authority(host, port)}`, { connectTimeout: TRY_TIMEOUT_MS });
  try {
    const { statusCode, body } = await client.request({
      method: 'GET',
      path: '/healthz',
      headers: { [EGRESS_AUTH_HEADER]: token },
      signal: AbortSignal.timeout(TRY_TIMEOUT_MS),
    });
    await body.dump();
    return statusCode < 300 ? undefined : `/healthz answered ${statusCode}`;
  } catch (error) {
    return messageOf(error);
  } finally {
    await client.destroy();
  }
}
