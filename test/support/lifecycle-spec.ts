import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Ajv2020 } from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { parse } from 'yaml';

export interface Reply {
  status: number;
  /** Parsed JSON, or `undefined` for an empty body. */
  body?: unknown;
}

export interface LifecycleSpec {
  /** Such as `GET /sandboxes/{sandboxId}`. */
  operations: string[];
  /** How the reply departs from the specification. Empty when it fits. */
  breaches(operation: string, reply: Reply): string[];
}

const METHODS = ['get', 'post', 'put', 'patch', 'delete'];

/** OpenSandbox's own `sandbox-lifecycle.yml`, or `undefined` unless `OPENSANDBOX_CONTRACT_DIR` has it. */
export function loadLifecycleSpec(): LifecycleSpec | undefined {
  const folder = process.env.OPENSANDBOX_CONTRACT_DIR;
  if (!folder) return undefined;
  const spec = parse(readFileSync(join(folder, 'sandbox-lifecycle.yml'), 'utf8'));
  // The one deliberate difference: a sandbox that never expires says so with null.
  for (const name of ['Sandbox', 'CreateSandboxResponse']) {
    spec.components.schemas[name].properties.expiresAt.type = ['string', 'null'];
  }
  const ajv = new Ajv2020({ strict: false, allErrors: true });
  addFormats.default(ajv);
  ajv.addSchema({ components: spec.components }, 'spec');

  return {
    operations: Object.keys(spec.paths).flatMap((path) =>
      METHODS.filter((method) => spec.paths[path][method]).map(
        (method) => `${method.toUpperCase()} ${path}`,
      ),
    ),
    breaches(operation, { status, body }) {
      const [method, path] = operation.split(' ');
      const listed = spec.paths[path!][method!.toLowerCase()].responses[status];
      if (listed === undefined) return [`${operation} has no status ${status}`];
      const response = listed.$ref
        ? spec.components.responses[listed.$ref.split('/').at(-1)]
        : listed;
      const ref = response.content?.['application/json'].schema.$ref;
      if (ref === undefined) return body === undefined ? [] : [`${operation} has no body`];
      const validate = ajv.getSchema(`spec${ref}`)!;
      validate(body);
      return (validate.errors ?? []).map((error) => `${error.instancePath} ${error.message}`);
    },
  };
}
