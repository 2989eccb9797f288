export const API_KEY_HEADER = 'OPEN-SANDBOX-API-KEY';
export const INGRESS_TO_HEADER = 'OpenSandbox-Ingress-To';
export const DEPRECATED_INGRESS_HEADER = 'OPEN-SANDBOX-INGRESS';
export const SECURE_ACCESS_HEADER = 'OpenSandbox-Secure-Access';
export const EGRESS_AUTH_HEADER = 'OPENSANDBOX-EGRESS-AUTH';

/** With the value `skip`, either of these keeps a request from counting as activity. */
export const SKIP_ACTIVITY_HEADER = 'OpenSandbox-Skip-Activity';
export const SKIP_RENEW_HEADER = 'OpenSandbox-Access-Renew';

/** Marks a 503 whose request was never forwarded, so SDKs repeat it whatever its method. */
export const WAKE_HEADER = 'OpenSandbox-Wake';
