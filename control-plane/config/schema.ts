import { Optional, Type, type Static } from '@sinclair/typebox';
import { DEFAULT_QUEUE_KEY } from '../../shared/intent.ts';
import { MIN_IDLE_TTL_SECONDS } from '../../shared/idle-policy.ts';
import { choice, flag, path, seconds, section, text, whole } from './keys.ts';
import { RUNTIME_SECTIONS } from './runtime-schema.ts';

const NAME = { minLength: 1 };
const FROM_ZERO = { minimum: 0 };

/** Settings of Python's server that have no counterpart here. Files that hold them still load. */
const NO_EFFECT = 'Accepted, without effect';

const SigningKey = Type.Object({ key_id: Type.String(), key: Type.String() });

export const ConfigSchema = Type.Object({
  server: section({
    host: text('Address to listen on. The process runtime defaults to `127.0.0.1`', {
      ...NAME,
      default: '0.0.0.0',
    }),
    port: whole('Port to listen on. 0: any free one', 8080, { minimum: 0, maximum: 65_535 }),
    api_key: text('What clients send in `OPEN-SANDBOX-API-KEY`. Empty: no check', { default: '' }),
    proxy_requires_api_key: flag('Ask for the key on the proxy route too', true),
    console_enabled: flag('Serve /console, and keep proxied pages out of its origin', true),
    eip: Optional(text('Public address to put in endpoints')),
    max_sandbox_timeout_seconds: Optional(whole('Longest `timeout` that a create may ask for')),
    timeout_keep_alive: seconds('Seconds after which an idle client connection is closed', 75),
    timeout_graceful_shutdown: seconds('Seconds that open requests get after SIGTERM', 30, 0),
    limit_concurrency: whole('Most API calls in progress. 0: no limit', 1024, FROM_ZERO),
    backlog: whole('Connections that may wait to be accepted', 2048),
    log_level: Optional(text('Older name of `log.level`')),
    thread_pool_size: whole(NO_EFFECT, 200),
    loop: choice(NO_EFFECT, ['auto', 'uvloop', 'asyncio'], 'auto'),
    http: choice(NO_EFFECT, ['auto', 'httptools', 'h11'], 'auto'),
  }),

  log: section({
    level: text('`DEBUG`, `INFO`, `WARNING`, `ERROR` or `CRITICAL`', { default: 'INFO' }),
    file_enabled: flag('Write to the two files below, not to standard output', false),
    file_path: path('The server log', '~/logs/opensandbox/server.log'),
    access_file_path: path('The log of API calls', '~/logs/opensandbox/access.log'),
    file_max_bytes: whole('Size at which a file is rotated', 104_857_600),
    file_backup_count: whole('Rotated files to keep. 0: never rotate', 5, FROM_ZERO),
  }),

  ...RUNTIME_SECTIONS,

  store: section({
    type: choice('Kind of database', ['sqlite'], 'sqlite'),
    path: path('Database file, which replicas on one host share', '~/.opensandbox/opensandbox.db'),
  }),

  ingress: section({
    mode: choice(
      'Whether endpoints point at sandboxes or at a gateway',
      ['direct', 'gateway'],
      'direct',
    ),
    gateway: section({
      address: Optional(text('Where clients reach the gateway, without a scheme', NAME)),
      token: Optional(text('Lets a gateway read the route feed, and nothing else', NAME)),
      route: section({
        mode: Optional(choice('How an endpoint names its sandbox', ['wildcard', 'uri', 'header'])),
      }),
    }),
    secure_access: Optional(
      Type.Object({
        active_key: text('`key_id` of the key that signs endpoints'),
        keys: Type.Array(SigningKey, {
          description: 'Signing keys, as `{ key_id = "a", key = "<base64>" }`',
        }),
      }),
    ),
  }),

  proxy: section({
    resolve_internal: flag(
      "On Docker, reach a container's own address, not a published port",
      true,
    ),
  }),

  renew_intent: section({
    enabled: flag('Act on traffic: renew on access, and track idleness', false),
    min_interval_seconds: whole('Least time between automatic renewals of one sandbox', 60),
    redis: section({
      enabled: flag('Take intents from gateways through Redis', false),
      dsn: Optional(text('Address of Redis, such as `redis://127.0.0.1:6379/0`')),
      queue_key: text('The list that gateways push to', { ...NAME, default: DEFAULT_QUEUE_KEY }),
      consumer_concurrency: whole('Intents handled at once', 8),
    }),
  }),

  automation: section({
    idle_pause: section({
      enabled: flag('Turns `renew_intent` and its Redis on, unless those are set', false),
      sweep_interval_seconds: whole(NO_EFFECT, 15),
      activity_ttl_seconds: whole(NO_EFFECT, 1800),
      redis: section({
        dsn: Optional(text('Stands in for `renew_intent.redis.dsn`')),
        lock_ttl_seconds: whole(NO_EFFECT, 30),
      }),
    }),
  }),

  limits: section({
    min_timeout_seconds: whole('Shortest `timeout` of a sandbox', 60),
    min_extend_seconds: whole('Shortest extension on access', 300),
    min_idle_ttl_seconds: whole('Shortest active or retained TTL', MIN_IDLE_TTL_SECONDS),
    create_wait_seconds: seconds('Time after which a create answers `Pending`', 20, 0),
    pending_failure_ttl_seconds: whole('Time that a failed create stays readable', 3600, FROM_ZERO),
    request_body_bytes: whole('Largest body of an API call', 1_048_576),
    head_bytes: whole('Largest head of a request, or of a proxied response', 32_768),
    header_count: whole('Most headers in one such head', 200),
    head_timeout_seconds: seconds('Time that a client gets to send a head', 30),
    connect_timeout_seconds: seconds('Time to connect to a sandbox', 5),
    response_timeout_seconds: seconds('Time for a sandbox to begin its reply. 0: no limit', 0, 0),
    open_requests_per_sandbox: whole('Most proxied requests open to one sandbox', 4096),
    wake_timeout_seconds: seconds('Time that a proxied request waits for a wake', 30),
    wake_waiting_requests: whole('Most proxied requests that wait for wakes', 1024),
  }),
});

/** The file's own shape, with defaults filled in and `~` expanded. */
export type Config = Static<typeof ConfigSchema>;
