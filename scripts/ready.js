// Installs and builds, if that is needed, so that the npm scripts work in a fresh clone.
import { execFileSync, execSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const [major, minor] = process.versions.node.split('.').map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`opensandbox-edge needs Node 20.19 or later. This is ${process.version}.`);
  process.exit(1);
}

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

const installedAt = changedAt('node_modules/.package-lock.json');
if (installedAt < changedAt('package-lock.json') || !existsSync('node_modules/typescript')) {
  console.error('Installing dependencies…');
  // No dependency needs its install script: they only build optional add-ons for SSH.
  execSync('npm ci --include=dev --ignore-scripts --loglevel=error', { stdio: 'inherit' });
}

const { include } = JSON.parse(readFileSync('tsconfig.json', 'utf8'));
const inputs = [...include, 'scripts']
  .flatMap((folder) =>
    ['', ...readdirSync(folder, { recursive: true })].map((file) => join(folder, file)),
  )
  .concat('tsconfig.json', 'package-lock.json');
const builtAt = changedAt('dist/.built');
if (inputs.some((path) => changedAt(path) > builtAt)) {
  console.error('Building…');
  execFileSync(process.execPath, ['scripts/build.js'], { stdio: 'inherit' });
}
