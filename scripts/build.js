// Compiles the source to dist/ and puts beside it what tsc does not.
import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { resolve } = createRequire(import.meta.url);

/** Pages and example files, read at run time from beside the code that serves them. */
const ASSET_FOLDERS = ['control-plane/assets', 'standalone/assets'];

/**
 * Browser bundles for /docs and /redoc. Copied so that users need not install their packages.
 * package.json names React 18 only because redoc would bring in 19, which breaks tap's reporter.
 */
const VENDOR_FILES = [
  'swagger-ui-dist/swagger-ui-bundle.js',
  'swagger-ui-dist/swagger-ui-bundle.js.LICENSE.txt',
  'swagger-ui-dist/swagger-ui.css',
  'swagger-ui-dist/LICENSE',
  'swagger-ui-dist/NOTICE',
  'redoc/bundles/redoc.standalone.js',
  'redoc/bundles/redoc.standalone.js.LICENSE.txt',
  'redoc/LICENSE',
];

rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, [resolve('typescript/bin/tsc'), '--noCheck'], { stdio: 'inherit' });
for (const folder of ASSET_FOLDERS.filter(existsSync)) {
  cpSync(folder, `dist/${folder}`, { recursive: true });
}
for (const file of VENDOR_FILES) cpSync(resolve(file), `dist/control-plane/assets/vendor/${file}`);
const { bin } = JSON.parse(readFileSync('package.json', 'utf8'));
for (const file of Object.values(bin).filter(existsSync)) chmodSync(file, 0o755);

// Written last, so that an interrupted build is not taken for a finished one.
writeFileSync('dist/.built', '');
