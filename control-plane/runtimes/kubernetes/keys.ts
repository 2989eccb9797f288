/** Labels and annotations that only the server reads. The gateway's are in `shared/kubernetes`. */

export const MANUAL_CLEANUP_LABEL = 'opensandbox.io/manual-cleanup';
export const SNAPSHOT_ID_LABEL = 'opensandbox.io/snapshot-id';
export const SNAPSHOT_SOURCE_LABEL = 'opensandbox.io/source-sandbox-id';
export const SNAPSHOT_SCOPE_LABEL = 'opensandbox.io/snapshot-scope';

export const EGRESS_TOKEN_ANNOTATION = 'opensandbox.io/egress-auth-token';
export const SNAPSHOT_NAME_ANNOTATION = 'opensandbox.io/snapshot-name';

/** What the create asked for, as JSON: a pause rewrites the spec's image and pool. */
export const ORIGIN_ANNOTATION = 'opensandbox.io/origin';
export const OPERATION_ANNOTATION = 'opensandbox.io/operation';
export const ENDING_ANNOTATION = 'opensandbox.io/ending';
export const RENEWED_AT_ANNOTATION = 'opensandbox.io/renewed-at';
export const ACTIVE_SINCE_ANNOTATION = 'opensandbox.io/active-since';

/** How the entrypoint of a BatchSandbox ended, as JSON. */
export const EXIT_ANNOTATION = 'opensandbox.io/exit';

/** Names the SandboxClaim whose policy a Sandbox was given. */
export const POLICY_SOURCE_ANNOTATION = 'opensandbox.io/lifecycle-from-claim';

/** On a Lease, as JSON: the active TTL in force since when, and the last activity that a server wrote. */
export const ACTIVE_TTL_ANNOTATION = 'opensandbox.io/active-ttl';
export const ACTIVITY_ANNOTATION = 'opensandbox.io/activity';

/** Written by the controllers, for a pod that came from a pool. */
export const ALLOCATION_ANNOTATION = 'sandbox.opensandbox.io/alloc-status';
