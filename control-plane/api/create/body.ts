import { Optional, Type, type Static } from '@sinclair/typebox';
import { closed, defaulted, mapOf, NullableString } from '../fields.ts';
import { LifecycleBody } from './lifecycle.ts';
import { NetworkPolicyBody } from './network-policy.ts';
import { VolumeBody } from './volumes.ts';

export const CreateBody = Type.Object(
  {
    image: Optional(
      closed({
        uri: Type.String({ maxLength: 2048 }),
        auth: Optional(closed({ username: Type.String(), password: Type.String() })),
      }),
    ),
    snapshotId: Optional(Type.String({ maxLength: 253, description: 'In place of `image`.' })),
    entrypoint: Optional(
      Type.Array(Type.String(), { minItems: 1, description: 'Required with `image`.' }),
    ),
    timeout: Optional(
      Type.Integer({ description: 'Seconds to live. Absent or `null`: until it is deleted.' }),
    ),
    resourceLimits: Optional(
      mapOf(Type.String(), 'Such as `cpu` and `memory`. Required, but may be empty.'),
    ),
    resourceRequests: Optional(mapOf(Type.String(), 'Kubernetes only. Absent: as the limits.')),
    env: defaulted(mapOf(NullableString, 'Environment variables. `null` leaves one out.'), {}),
    metadata: defaulted(mapOf(Type.String(), 'Labels for filtering, in Kubernetes syntax.'), {}),
    extensions: defaulted(
      mapOf(Type.String(), 'Such as `poolRef`, `lifecycle` and `access.renew.extend.seconds`.'),
      {},
    ),
    platform: Optional(closed({ os: Type.String(), arch: Type.String() })),
    networkPolicy: Optional(NetworkPolicyBody),
    credentialProxy: Optional(closed({ enabled: defaulted(Type.Boolean(), false) })),
    secureAccess: defaulted(
      Type.Boolean({ description: 'Traffic needs a token or a signed route.' }),
      false,
    ),
    volumes: defaulted(Type.Array(VolumeBody, { maxItems: 256 }), []),
    lifecycle: Optional(LifecycleBody),
    templateId: Optional(Type.Unknown({ description: 'Not supported.' })),
  },
  {
    examples: [
      {
        image: { uri: 'python:3.12-slim' },
        entrypoint: ['python3', '-m', 'http.server', '8000'],
        resourceLimits: { cpu: '500m', memory: '512Mi' },
        timeout: 600,
      },
    ],
  },
);

export type CreateBody = Static<typeof CreateBody>;
