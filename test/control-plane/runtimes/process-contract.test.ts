import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { freePort } from '../../support/ports.ts';
import { killProcessSandboxes, webApp } from '../../support/process-sandboxes.ts';
import { tempFolder } from '../../support/scope.ts';
import { runtimeContract } from './contract.ts';

t.setTimeout(240_000);
await t.test('the process runtime', { timeout: 240_000 }, async (t) => {
  const root = tempFolder(t);
  t.teardown(() => killProcessSandboxes(root));
  await runtimeContract(t, {
    toml: `[process]\nroot = "${root}"`,
    webApp: async () => {
      const port = await freePort();
      return { fields: webApp(port), port };
    },
    exiting: { entrypoint: ['sh', '-c', 'exit 1'] },
    unstartable: { entrypoint: ['no-such-program'] },
    hasRemains: (id) => existsSync(join(root, id)),
  });
});
