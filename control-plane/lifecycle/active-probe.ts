import { Client } from 'undici';
import { parseJsonObject } from '../../shared/json.ts';
import { authority, targetOf, type Route } from '../../shared/route.ts';
import type { ActiveProbe } from '../../shared/idle-policy.ts';

/** The answer is one small object, and the sandbox is not trusted to keep it so. */
const MAX_REPLY_BYTES = 16_384;

/** Whether the sandbox says that it is busy. No answer, or any other answer, is a no. */
export async function probeActivity(route: Route, probe: ActiveProbe): Promise<boolean> {
  const target = targetOf(route, probe.port);
  if (target === undefined || route.state !== 'ready') return false;
  const client = new Client(`http://${authority(target.host, target.port)}`, {
    maxResponseSize: MAX_REPLY_BYTES,
    connectTimeout: probe.timeoutSeconds * 1000,
  });
  try {
    const { statusCode, body } = await client.request({
      method: 'GET',
      path: target.pathPrefix + probe.path,
      signal: AbortSignal.timeout(probe.timeoutSeconds * 1000),
    });
    const reply = parseJsonObject(await body.text());
    return statusCode === 200 && reply?.active === true;
  } catch {
    return false;
  } finally {
    await client.destroy();
  }
}
