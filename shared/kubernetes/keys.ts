/** Labels that both the gateway and the server read. */
export const ID_LABEL = 'opensandbox.io/id';

/** Annotations that both read. */
export const SECURE_ACCESS_ANNOTATION = 'opensandbox.io/secure-access-token';
export const EXTEND_SECONDS_ANNOTATION = 'opensandbox.io/access-renew-extend-seconds';
/** An idle policy, as JSON. */
export const LIFECYCLE_ANNOTATION = 'opensandbox.io/lifecycle';
/** OpenSandbox 1.2's form of the policy. */
export const IDLE_POLICY_ANNOTATION = 'sandbox.opensandbox.io/idle-policy';
/** Who stopped the sandbox, and how far its resume has got, as JSON. */
export const HOLD_ANNOTATION = 'opensandbox.io/hold';
/** A JSON array of pod addresses, written by the BatchSandbox controller. */
export const ENDPOINTS_ANNOTATION = 'sandbox.opensandbox.io/endpoints';
