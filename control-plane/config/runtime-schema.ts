import { Optional, Type } from '@sinclair/typebox';
import { amount, choice, flag, list, path, seconds, section, table, text, whole } from './keys.ts';

const NAME = { minLength: 1 };
const PORT = { maximum: 65_535 };

const DROPPED_CAPABILITIES = [
  'AUDIT_WRITE',
  'MKNOD',
  'NET_ADMIN',
  'NET_RAW',
  'SYS_ADMIN',
  'SYS_MODULE',
  'SYS_PTRACE',
  'SYS_TIME',
  'SYS_TTY_CONFIG',
];

/** The sections that say where and how sandboxes run. */
export const RUNTIME_SECTIONS = {
  runtime: section({
    type: choice('What runs the sandboxes', ['process', 'docker', 'kubernetes']),
    execd_image: Optional(text('Image that holds execd. Unset: entrypoints run as they are', NAME)),
    execd_run_as_init: flag('Run execd as the init process of the sandbox', false),
  }),

  process: section({
    root: path('Holds a folder for each sandbox. Unset: `sandboxes` beside `store.path`'),
  }),

  docker: section({
    network_mode: text('`host`, `bridge` or the name of a network', { ...NAME, default: 'host' }),
    api_timeout: seconds('Seconds to wait for the engine to answer', 180),
    host_ip: Optional(text('Address of the Docker host, for a server inside a container')),
    publish_host: text('Address on which ports are published', { ...NAME, default: '0.0.0.0' }),
    port_range_min: whole('Lowest host port to publish', 40_000, PORT),
    port_range_max: whole('Highest host port to publish', 60_000, PORT),
    drop_capabilities: list('Linux capabilities that sandboxes lose', DROPPED_CAPABILITIES),
    no_new_privileges: flag('Keep setuid programs from gaining rights', true),
    apparmor_profile: Optional(text("AppArmor profile. Unset: the engine's own")),
    seccomp_profile: Optional(path("Seccomp profile file. Unset: the engine's own")),
    pids_limit: whole('Most processes in one sandbox', 4096),
    sandbox_env: table('Environment variables that every sandbox gets', {}),
    sandbox_binds: list('Mounts that every sandbox gets, as `source:target[:ro]`'),
    adoption_grace_seconds: whole('Life given to an adopted container that is overdue', 3600),
  }),

  kubernetes: section({
    kubeconfig_path: Optional(path('Kubeconfig file. Unset: the usual places, or the pod')),
    insecure_skip_tls_verify: flag("Do not check the API server's certificate", false),
    namespace: Optional(text('Namespace of the sandboxes', NAME)),
    service_account: Optional(text('Service account of sandbox pods', NAME)),
    workload_provider: choice(
      'The resource that a sandbox is made of',
      ['batchsandbox', 'agent-sandbox'],
      'batchsandbox',
    ),
    batchsandbox_template_file: Optional(path('YAML that every BatchSandbox starts from')),
    image_pull_policy: choice(
      'When nodes pull sandbox images',
      ['Always', 'IfNotPresent', 'Never'],
      'IfNotPresent',
    ),
    informer_enabled: flag('Answer reads from a watched cache', true),
    informer_resync_seconds: seconds('Time between full lists', 300),
    informer_watch_timeout_seconds: seconds('Time after which a watch is opened afresh', 60),
    read_qps: amount('Most reads a second. 0: no limit', 0),
    read_burst: whole('Reads allowed at once. 0: as `read_qps`', 0, { minimum: 0 }),
    write_qps: amount('Most writes a second. 0: no limit', 0),
    write_burst: whole('Writes allowed at once. 0: as `write_qps`', 0, { minimum: 0 }),
    sandbox_create_timeout_seconds: seconds('Time that a pod gets to become ready', 60),
    sandbox_create_poll_interval_seconds: seconds('Time between looks at a starting pod', 1),
    pool_acquisition_timeout_seconds: seconds('Time to wait for a free pod of a pool', 30),
    snapshot_create_timeout_seconds: seconds('Time that a snapshot gets to finish', 900),
    execd_init_resources: section({
      limits: Optional(table('Resource limits of the container that installs execd')),
      requests: Optional(table('Resource requests of the container that installs execd')),
    }),
  }),

  agent_sandbox: section({
    template_file: Optional(path('YAML that every Sandbox starts from')),
    shutdown_policy: choice('What expiry does to the object', ['Delete', 'Retain'], 'Delete'),
    ingress_enabled: flag('Accepted, without effect', true),
  }),

  secure_runtime: section({
    type: choice('Isolation stronger than runc', ['', 'gvisor', 'kata', 'firecracker'], ''),
    docker_runtime: Optional(text('Name of that runtime in the Docker engine', NAME)),
    k8s_runtime_class: Optional(text('Name of its RuntimeClass', NAME)),
  }),

  egress: section({
    image: Optional(text('Image of the sidecar that enforces `networkPolicy`', NAME)),
    mode: choice('Filter names only, or addresses too', ['dns', 'dns+nft'], 'dns'),
    disable_ipv6: flag('Turn IPv6 off in sandboxes that have a policy', true),
    readiness_timeout_seconds: seconds('Time that the sidecar gets to become ready', 30),
    requests: Optional(table('Resource requests of the sidecar')),
    limits: Optional(table('Resource limits of the sidecar')),
    otlp_endpoint: Optional(text('Where the sidecar sends its telemetry', NAME)),
  }),

  storage: section({
    allowed_host_paths: list(
      'Folders under which host volumes may lie. Empty: none may',
      [],
      Type.String({ isPath: true }),
    ),
    volume_default_size: text('Size of a claim that names none', { ...NAME, default: '1Gi' }),
    ossfs_mount_root: text('Accepted, without effect', { default: '/mnt/ossfs' }),
  }),
};
