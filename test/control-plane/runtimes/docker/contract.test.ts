import t from 'tap';
import { requireDocker } from '../../../support/docker.ts';
import { APP, dockerToml, partNames } from '../../../support/docker/server.ts';
import { runtimeContract } from '../contract.ts';

const engine = await requireDocker();

await t.test('the Docker runtime', (t) =>
  runtimeContract(t, {
    toml: dockerToml(),
    webApp: async () => ({ fields: APP, port: 8080 }),
    exiting: { ...APP, entrypoint: ['sh', '-c', 'exit 1'] },
    unstartable: { ...APP, image: { uri: '127.0.0.1:1/no-such-image' } },
    hasRemains: async (id) => (await partNames(engine)).some((name) => name.includes(id)),
  }),
);
