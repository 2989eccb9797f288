import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import type { Api, ApiParts } from '../parts.ts';

const ASSETS = new URL('../../assets/', import.meta.url);

const CONSOLE_FILES = {
  '/console': 'console/index.html',
  '/console/console.css': 'console/console.css',
  '/console/console.js': 'console/console.js',
  '/console/plot.js': 'console/plot.js',
  '/console/view.js': 'console/view.js',
};

const REFERENCE_FILES = {
  '/docs': 'docs/swagger.html',
  '/docs/start.js': 'docs/start.js',
  '/docs/swagger-ui.css': 'vendor/swagger-ui-dist/swagger-ui.css',
  '/docs/swagger-ui.js': 'vendor/swagger-ui-dist/swagger-ui-bundle.js',
  '/redoc': 'docs/redoc.html',
  '/redoc/redoc.js': 'vendor/redoc/bundles/redoc.standalone.js',
};

const TYPES: Readonly<Record<string, string>> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
};

/** People type the API key into these pages: nothing may frame them, script them or be loaded by them. */
const POLICY =
  "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const CONSOLE_POLICY = `${POLICY}; style-src 'self'; require-trusted-types-for 'script'`;
const REFERENCE_POLICY = `${POLICY}; style-src 'self' 'unsafe-inline'; worker-src blob:`;

const HEADERS = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'no-referrer',
  'X-Content-Type-Options': 'nosniff',
  'Cache-Control': 'no-store',
};

/** The console and the API reference. The files hold no data, so they need no key; what they fetch does. */
export function addPages(api: Api, { config }: ApiParts): void {
  addFiles(api, REFERENCE_FILES, REFERENCE_POLICY);
  if (config.server.console_enabled) addFiles(api, CONSOLE_FILES, CONSOLE_POLICY);
}

function addFiles(api: Api, files: Record<string, string>, policy: string): void {
  for (const [url, file] of Object.entries(files)) {
    let content: Buffer | undefined;
    api.get(
      url,
      { config: { access: 'public' }, schema: { hide: true } },
      async (_request, reply) => {
        content ??= await readAsset(file);
        reply.headers({ ...HEADERS, 'Content-Security-Policy': policy });
        return reply.type(`${TYPES[extname(file)]}; charset=utf-8`).send(content);
      },
    );
  }
}

async function readAsset(file: string): Promise<Buffer> {
  const text = await readFile(new URL(file, ASSETS), 'utf8').catch(() =>
    // The build copies the bundles to vendor/. When run from source, they are still in their packages.
    readFile(createRequire(import.meta.url).resolve(file.replace(/^vendor\//, '')), 'utf8'),
  );
  // Redoc would ask its maker's site for a logo.
  return Buffer.from(text.replaceAll('https://cdn.redoc.ly/redoc/logo-mini.svg', 'data:,'));
}
