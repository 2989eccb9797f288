import { execSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { requireProgram } from '../../support/components.ts';
import { API_KEY, startServer } from '../../support/control-plane.ts';
import { eventually } from '../../support/eventually.ts';
import { processSandboxes } from '../../support/process-sandboxes.ts';
import { startProgram } from '../../support/programs.ts';

requireProgram('ps');
t.setTimeout(120_000);
const server = await startServer(t, {
  env: { OPENSANDBOX_SERVER_API_KEY: API_KEY, CLOUD_SECRET: 'hidden' },
});
const root = join(server.folder, 'sandboxes');
const reaches = (id: string, state: string) =>
  eventually(state, async () => (await server.state(id)) === state);
const output = async (id: string) =>
  (await server.call('GET', `/v1/sandboxes/${id}/diagnostics/logs`)).body;
const groupOf = (id: string) => Number(readFileSync(join(root, id, 'pid'), 'utf8'));
const members = (group: number) =>
  execSync('ps -A -o pgid= -o stat=', { encoding: 'utf8' }).match(
    new RegExp(`^ *${group} +[^Z ]`, 'gm'),
  )?.length ?? 0;

await t.test(
  "a sandbox gets its arguments and variables as text, and none of the server's",
  async (t) => {
    const text = `a "b" $(c) 'd'\n*`;
    const program = 'console.log(JSON.stringify([process.argv[1], process.env, process.cwd()]))';
    const { id } = await server.create({
      entrypoint: [process.execPath, '-e', program, text],
      env: { PLAIN: text, 'odd.name': text },
    });
    await reaches(id, 'Terminated');
    const [argument, env, cwd] = JSON.parse(await output(id));
    t.same([argument, env.PLAIN, env['odd.name']], [text, text, text]);
    t.notMatch(JSON.stringify(env), new RegExp(`hidden|${API_KEY}`));
    t.same([cwd, env.HOME], [join(root, id, 'work'), cwd]);
  },
);

await t.test('a lone entrypoint with spaces is a command line', async (t) => {
  const { id } = await server.create({ entrypoint: ["echo 'one  word' $HOME"] });
  await reaches(id, 'Terminated');
  t.equal(await output(id), 'one  word $HOME\n');
});

await t.test('children end with the entrypoint, and with a delete', async (t) => {
  const exiting = await server.create({ entrypoint: ['sh', '-c', 'sleep 3600 & exit 3'] });
  await reaches(exiting.id, 'Failed');
  t.match((await server.get(exiting.id)).status.message, 'code 3');
  t.ok(await eventually('its child to end', () => members(groupOf(exiting.id)) === 0));

  const { id } = await server.create({
    entrypoint: ['sh', '-c', 'trap "" TERM; sleep 3600 & sleep 3600'],
  });
  const group = groupOf(id);
  await eventually('its children', () => members(group) >= 3);
  await server.call('POST', `/v1/sandboxes/${id}/pause`);
  await server.call('DELETE', `/v1/sandboxes/${id}`);
  t.ok(await eventually('its children to end', () => members(group) === 0));
});

await t.test('what cannot be honoured is refused by name', async (t) => {
  const volumes = [{ name: 'v', mountPath: '/v', pvc: { claimName: 'c' } }];
  for (const [fields, name] of [
    [{ volumes }, 'volumes'],
    [{ networkPolicy: { defaultAction: 'deny' } }, 'networkPolicy'],
  ] as const) {
    await t.rejects(server.create(fields), new RegExp(`400 .*${name}`));
  }
});

await t.test(
  'an exit while the server was down is found, and a reused pid is left alone',
  async (t) => {
    const exiting = await server.create({
      entrypoint: ['sh', '-c', 'until [ -e go ]; do sleep 0.1; done; exit 7'],
    });
    const lost = await server.create();
    await server.program.stop('SIGKILL');
    writeFileSync(join(root, exiting.id, 'work', 'go'), '');
    process.kill(-groupOf(lost.id), 'SIGKILL');
    await eventually('both to end', () => processSandboxes(root).length === 0);
    const stranger = startProgram(t, 'sleep', ['60'], { detached: true });
    writeFileSync(join(root, lost.id, 'pid'), `${stranger.pid}\n`);

    await server.restart();
    t.match((await server.get(exiting.id)).status, { state: 'Failed', message: 'code 7' });
    t.match((await server.get(lost.id)).status, { state: 'Failed', message: 'killed' });
    await server.call('DELETE', `/v1/sandboxes/${lost.id}`);
    t.notOk(existsSync(join(root, lost.id)));
    t.equal(members(stranger.pid), 1);
  },
);
