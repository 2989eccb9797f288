import { createRequire } from 'node:module';

/** A package may name itself, which finds the manifest from the source and from dist/ alike. */
export const { version: VERSION } = createRequire(import.meta.url)(
  'opensandbox-edge/package.json',
) as { version: string };
