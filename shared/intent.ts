import { parseJsonObject } from './json.ts';
import { parseTimestamp } from './timestamp.ts';

/** A report that a sandbox was used. */
export interface Intent {
  sandboxId: string;
  /** Unix milliseconds of the access itself, which may be earlier than the report. */
  observedAt: number;
  port?: number;
  /** The forwarded path, without its query. */
  requestUri?: string;
  namespace?: string;
  /** A request is waiting for this suspended sandbox. */
  wake?: boolean;
}

export const DEFAULT_QUEUE_KEY = 'opensandbox:renew:intent';

/** Older intents are dropped, so the list need not outlive its last push by more than this. */
export const MAX_INTENT_AGE_MS = 300_000;

/** Clients choose the path, and must not choose how much memory the queue takes. */
const MAX_URI_LENGTH = 256;
const MAX_ID_LENGTH = 253;
const MAX_PAYLOAD_LENGTH = 65_536;

export function encodeIntent(intent: Intent): string {
  return JSON.stringify({
    sandbox_id: intent.sandboxId,
    observed_at: new Date(intent.observedAt).toISOString(),
    port: intent.port,
    request_uri: intent.requestUri?.slice(0, MAX_URI_LENGTH),
    namespace: intent.namespace,
    wake: intent.wake === true ? true : undefined,
  });
}

/** Returns `undefined` for anything malformed. Optional fields of the wrong type are left out. */
export function decodeIntent(payload: string): Intent | undefined {
  const fields = payload.length > MAX_PAYLOAD_LENGTH ? undefined : parseJsonObject(payload);
  if (fields === undefined) return undefined;
  const { sandbox_id: sandboxId, observed_at: time, port, request_uri: uri, namespace } = fields;
  if (typeof sandboxId !== 'string' || sandboxId === '' || sandboxId.length > MAX_ID_LENGTH) {
    return undefined;
  }
  const observedAt = typeof time === 'string' ? parseTimestamp(time) : undefined;
  if (observedAt === undefined) return undefined;

  const intent: Intent = { sandboxId, observedAt };
  if (typeof port === 'number' && Number.isInteger(port)) intent.port = port;
  if (typeof uri === 'string') intent.requestUri = uri;
  if (typeof namespace === 'string') intent.namespace = namespace;
  if (fields.wake === true) intent.wake = true;
  return intent;
}
