import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder, type Scope } from '../../support/scope.ts';

/** A new self-signed pair for localhost and 127.0.0.1. Needs `openssl`. */
export function makeCertificate(scope: Scope, commonName = 'first') {
  const folder = tempFolder(scope);
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const args = [
    ...['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'],
    ...['-subj', `/CN=${commonName}`, '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'],
    ...['-days', '1', '-out', cert, '-keyout', key],
  ];
  execFileSync('openssl', args, { stdio: 'pipe' });
  return { cert, key, ca: readFileSync(cert) };
}
