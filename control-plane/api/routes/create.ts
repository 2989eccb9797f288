import { Type } from '@sinclair/typebox';
import { CreateBody } from '../create/body.ts';
import { toCreateRequest } from '../create/request.ts';
import type { Api, ApiParts } from '../parts.ts';
import { SandboxView, showSandbox } from '../views.ts';

const CreateHeaders = Type.Object({
  prefer: Type.Optional(Type.String({ description: '`respond-async`: answer `Pending` at once.' })),
  'idempotency-key': Type.Optional(
    Type.String({
      minLength: 1,
      maxLength: 255,
      description: 'A retry with the same key gets the first sandbox.',
    }),
  ),
});

const schema = {
  tags: ['Sandboxes'],
  summary: 'Create a sandbox',
  headers: CreateHeaders,
  body: CreateBody,
  response: { 202: SandboxView },
};

export function addCreateRoute(api: Api, { config, log, sandboxes }: ApiParts): void {
  const { enabled: renews, min_interval_seconds: cooldownSeconds } = config.renew_intent;
  const warnedOf = new Set<number>();

  /** The next renewal takes the cooldown and then an intent, and must come before the expiry. */
  function warnOfLongCooldown(extendSeconds: number): void {
    if (!renews || cooldownSeconds * 2 <= extendSeconds || warnedOf.has(extendSeconds)) return;
    warnedOf.add(extendSeconds);
    log.warn(
      { extendSeconds, cooldownSeconds },
      'the cooldown is too long for this extension, so a sandbox in use may expire: lower renew_intent.min_interval_seconds to a third of it',
    );
  }

  api.post('/sandboxes', { schema }, async ({ body, headers }, reply) => {
    const request = toCreateRequest(body, config);
    if (request.extendMs !== undefined) warnOfLongCooldown(request.extendMs / 1000);
    const isAsync = /(^|,)\s*respond-async\s*($|[,;])/i.test(headers.prefer ?? '');
    const sandbox = await sandboxes.create(request, {
      waitMs: isAsync ? 0 : config.limits.create_wait_seconds * 1000,
      idempotencyKey: headers['idempotency-key'],
    });
    if (isAsync) reply.header('Preference-Applied', 'respond-async');
    reply.code(202).header('Location', `/v1/sandboxes/${sandbox.id}`);
    const { image, snapshotId, ...shown } = showSandbox(sandbox, headers);
    return shown;
  });
}
