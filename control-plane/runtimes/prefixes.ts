/** Labels outside this prefix are the caller's metadata. */
export const RESERVED_PREFIX = 'opensandbox.io/';

/** The extension `opensandbox.extensions.X` is kept as `opensandbox.io/extensions.X`. */
export const EXTENSION_PREFIX = 'opensandbox.extensions.';
export const STORED_EXTENSION_PREFIX = `${RESERVED_PREFIX}extensions.`;
