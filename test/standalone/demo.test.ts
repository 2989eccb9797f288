import { execSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { request } from 'undici';
import { requireProgram } from '../support/components.ts';
import { eventually } from '../support/eventually.ts';
import { freePort } from '../support/ports.ts';
import { killProcessSandboxes, processSandboxes, webApp } from '../support/process-sandboxes.ts';
import { startCommand } from '../support/programs.ts';
import { tempFolder } from '../support/scope.ts';

requireProgram('curl');
requireProgram('ps');

/** Browsers resolve `*.localhost` by themselves; Node leaves it to the system. */
async function page(url: string) {
  const { host, port } = new URL(url);
  const { statusCode, body } = await request(`http://127.0.0.1:${port}/`, { headers: { host } });
  return `${statusCode} ${await body.text()}`;
}

t.test(
  'the demo renews, suspends and wakes, and Ctrl-C leaves nothing',
  { timeout: 120_000 },
  async (t) => {
    const temp = tempFolder(t);
    const args = ['--demo', '--port=0', `--gateway-port=${await freePort()}`];
    const demo = startCommand(t, 'standalone', args, { env: { TMPDIR: temp } });
    const [url] = await demo.waitFor(/http:\/\/[0-9a-f-]{36}-\d+\.localhost:\d+/);
    const [folder] = readdirSync(temp).filter((name) => name.startsWith('opensandbox-edge-'));
    const root = join(temp, folder, 'sandboxes');
    t.teardown(() => killProcessSandboxes(root));
    t.match(await page(url), /^200 [^]*Hello from a sandbox/);

    await demo.waitFor(
      /renewed until[^]*sent \d+ requests[^]*suspended[^]*woken[^]*answered 200/,
      60_000,
    );
    const [, sent] = /sent (\d+) requests/.exec(demo.output())!;
    t.ok(
      Number(/visit <b>(\d+)/.exec(await page(url))![1]) > Number(sent) / 2,
      'its file was kept',
    );

    const [, otherUrl, curl] = await demo.waitFor(/will be at (\S+ id\S+):\s+(curl .*)/);
    const { id } = JSON.parse(execSync(`${curl} --silent --noproxy '*'`, { encoding: 'utf8' }));
    t.ok(
      await eventually('the other page', async () =>
        /^200/.test(await page(otherUrl.replace('<its id>', id))),
      ),
    );

    const groups = processSandboxes(root);
    t.ok(groups.length > 0);
    demo.child.kill('SIGINT');
    t.equal(await demo.stop('SIGINT'), 0);
    t.notOk(readdirSync(temp).includes(folder));
    const running = execSync('ps -A -o pgid= -o stat=', { encoding: 'utf8' });
    for (const group of groups) t.notMatch(running, new RegExp(`^ *${group} +[^Z ]`, 'm'));
  },
);

t.test(
  'without --demo, the key and the sandboxes are there again after a restart',
  { timeout: 90_000 },
  async (t) => {
    const home = tempFolder(t);
    const folder = join(home, '.opensandbox', 'edge');
    t.teardown(() => killProcessSandboxes(join(folder, 'sandboxes')));
    const [port, gatewayPort, appPort] = [await freePort(), await freePort(), await freePort()];
    const start = async () => {
      const edge = startCommand(
        t,
        'standalone',
        [`--port=${port}`, `--gateway-port=${gatewayPort}`],
        { env: { HOME: home } },
      );
      await edge.waitFor(/"msg":"ready"/);
      return edge;
    };
    const first = await start();
    const headers = {
      'open-sandbox-api-key': readFileSync(join(folder, 'api-key'), 'utf8'),
      'content-type': 'application/json',
    };
    const api = `http://127.0.0.1:${port}/v1/sandboxes`;
    const body = JSON.stringify({
      image: { uri: 'unused' },
      resourceLimits: {},
      ...webApp(appPort),
    });
    const { id } = await (await request(api, { method: 'POST', headers, body })).body.json();
    t.notMatch(first.output(), headers['open-sandbox-api-key']);
    t.equal(await first.stop(), 0);

    await start();
    const { endpoint } = await (
      await request(`${api}/${id}/endpoints/${appPort}`, { headers })
    ).body.json();
    t.ok(
      await eventually(
        'the page',
        async () => (await page(`http://${endpoint}`)) === '200 hello from the app',
      ),
    );
  },
);

t.test('a wrong flag exits 2 and names it', async (t) => {
  const edge = startCommand(t, 'standalone', ['--gateway-port=eighty']);
  t.equal(await edge.exited, 2);
  t.match(edge.output(), '--gateway-port');
});
