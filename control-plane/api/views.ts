import type { IncomingHttpHeaders } from 'node:http';
import { Optional, Type, type Static } from '@sinclair/typebox';
import { nextTransition } from '../lifecycle/next-transition.ts';
import type { Sandbox } from '../lifecycle/sandbox.ts';
import { statusOf } from '../lifecycle/status.ts';
import type { HistoryEvent } from '../store/history.ts';
import { POLICY_FIELDS, RenewalPolicy } from './create/lifecycle.ts';
import { mapOf, Time, timeOf } from './fields.ts';
import { failsOnNullExpiry } from './sdk-quirks.ts';

// What replies show. Each view names its fields, so that no token can slip out with a record.

export const StatusView = Type.Object({
  state: Type.String(),
  reason: Optional(Type.String()),
  message: Optional(Type.String()),
  lastTransitionAt: Time,
});

export const SandboxView = Type.Object(
  {
    id: Type.String(),
    image: Optional(Type.Object({ uri: Type.String() })),
    snapshotId: Optional(Type.String()),
    platform: Optional(Type.Object({ os: Type.String(), arch: Type.String() })),
    status: StatusView,
    metadata: mapOf(Type.String(), 'Labels for filtering.'),
    extensions: Optional(mapOf(Type.String(), 'Only the `opensandbox.extensions.*` keys.')),
    allocation: Optional(
      Type.Object({ mode: Type.String(), poolRef: Type.String(), state: Type.String() }),
    ),
    entrypoint: Type.Array(Type.String()),
    expiresAt: Optional(
      Type.Union([Time, Type.Null()], {
        description: '`null`, or absent for the Python SDK: it never expires.',
      }),
    ),
    createdAt: Time,
    lifecycle: Optional(Type.Object({ ...POLICY_FIELDS, renewalPolicy: Optional(RenewalPolicy) })),
    lastActivity: Optional(Type.Object({ at: Time, source: Type.String() })),
    nextTransition: Optional(
      Type.Object(
        { action: Type.String(), at: Time },
        { description: '`suspend`, `delete` or `expire`: what comes next if nobody uses it.' },
      ),
    ),
  },
  { description: 'The sandbox.' },
);

export const EventView = Type.Object({
  at: Time,
  type: Type.String(),
  cause: Optional(Type.String()),
  message: Optional(Type.String()),
  expiresAt: Optional(Time),
});

export function showSandbox(
  sandbox: Sandbox,
  reader: IncomingHttpHeaders,
): Static<typeof SandboxView> {
  const { image, snapshotId, extensions, poolRef, idlePolicy, extendMs, activity } = sandbox;
  const renewalPolicy = extendMs === undefined ? undefined : { extendSeconds: extendMs / 1000 };
  const next = nextTransition(sandbox);
  const noExpiry = failsOnNullExpiry(reader) ? undefined : null;
  const isAllocated = poolRef !== undefined && sandbox.observed.location !== undefined;
  return {
    id: sandbox.id,
    image: image === undefined || snapshotId !== undefined ? undefined : { uri: image },
    snapshotId,
    platform: sandbox.platform,
    status: showStatus(statusOf(sandbox)),
    metadata: sandbox.metadata,
    extensions: Object.keys(extensions ?? {}).length > 0 ? extensions : undefined,
    allocation: isAllocated ? { mode: 'pool', poolRef, state: 'allocated' } : undefined,
    entrypoint: [...sandbox.entrypoint],
    expiresAt: sandbox.expiresAt === null ? noExpiry : timeOf(sandbox.expiresAt),
    createdAt: timeOf(sandbox.createdAt),
    lifecycle: (idlePolicy ?? renewalPolicy) && { ...idlePolicy, renewalPolicy },
    lastActivity: activity && { at: timeOf(activity.at), source: activity.source },
    nextTransition: next && { action: next.action, at: timeOf(next.at) },
  };
}

export function showStatus(status: {
  state: string;
  reason?: string;
  message?: string;
  since: number;
}): Static<typeof StatusView> {
  const { state, reason, message, since } = status;
  return { state, reason, message, lastTransitionAt: timeOf(since) };
}

export function showEvent({
  at,
  type,
  cause,
  message,
  expiresAt,
}: HistoryEvent): Static<typeof EventView> {
  return {
    at: timeOf(at),
    type,
    cause,
    message,
    expiresAt: expiresAt === undefined ? undefined : timeOf(expiresAt),
  };
}
