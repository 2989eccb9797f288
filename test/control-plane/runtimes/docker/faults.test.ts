import t from 'tap';
import { API_KEY } from '../../../support/control-plane.ts';
import { APP_PAGE, IMAGES, requireDocker } from '../../../support/docker.ts';
import { startEngineRelay, type Call } from '../../../support/docker/relay.ts';
import { APP, partNames, POLICY, startDockerServer } from '../../../support/docker/server.ts';
import { eventually } from '../../../support/eventually.ts';

const engine = await requireDocker();
const relay = await startEngineRelay(t, engine);
const server = await startDockerServer(t, engine, {
  env: relay.env,
  // So that a create which is held up stays unacknowledged, however slow the machine.
  toml: '[limits]\ncreate_wait_seconds = 280',
});
const remove = (id: string) => server.call('DELETE', `/v1/sandboxes/${id}`);
const inSeconds = (seconds: number) => new Date(Date.now() + seconds * 1000).toISOString();
const renew = (id: string, expiresAt: string) =>
  server.call('POST', `/v1/sandboxes/${id}/renew-expiration`, { expiresAt });
t.afterEach(() => void (relay.intercept = () => false));

let volumes = 0;
/** A sandbox with every part: a named volume, a sidecar, the volume that they share, and execd. */
const everything = (deleteOnSandboxTermination = true) => ({
  networkPolicy: POLICY,
  credentialProxy: { enabled: true },
  volumes: [
    {
      name: 'v',
      mountPath: '/v',
      pvc: { claimName: `data-${++volumes}`, deleteOnSandboxTermination },
    },
  ],
});

/** Takes the `step`th call that would change something away from the engine. */
function takeStep(step: number): Promise<Call> {
  let seen = 0;
  return new Promise((resolve) => {
    relay.intercept = (call) => {
      if (call.line.startsWith('GET') || ++seen !== step) return false;
      resolve(call);
      return true;
    };
  });
}

/** The call at which `action` is now stuck, or `undefined` if it has fewer steps. */
function stickAt(step: number, action: () => Promise<unknown>): Promise<Call | undefined> {
  const stuck = takeStep(step);
  return Promise.race([
    stuck,
    action().then(
      () => undefined,
      () => undefined,
    ),
  ]);
}

const listed = async () => (await server.call('GET', '/v1/sandboxes')).body.items;
const onlyPartsOf = (ids: string[], namedVolumes = 0) =>
  eventually('the leftovers to go', async () => {
    const others = (await partNames(engine)).filter((name) => !ids.some((id) => name.includes(id)));
    return others.length === namedVolumes && others.every((name) => name.startsWith('data-'));
  });

await t.test('a failure at any step of a create is reported, and all is undone', async (t) => {
  const codes: string[] = [];
  // The first two rounds have two more steps, which read execd from its image.
  for (const step of [1, 3, 1, 2, 3, 4, 5, 6, 7]) {
    void takeStep(step).then((call) => call.answer(500, { message: `fault at ${step}` }));
    const { body } = await server.tryCreate(everything(false));
    t.match(body.message, `fault at ${step}`);
    codes.push(body.code.replace('DOCKER::SANDBOX_', ''));
    t.same(await partNames(engine), []);
  }
  const start = 'START_FAILED';
  t.same(codes, [
    'EXECD_START_FAILED',
    ...Array(6).fill(start),
    'EXECD_DISTRIBUTION_FAILED',
    start,
  ]);
});

await t.test('a port conflict is met with new ports, a bounded number of times', async (t) => {
  const conflict = {
    message: 'driver failed: Bind for 0.0.0.0:40000 failed: port is already allocated',
  };
  const ports: string[] = [];
  let conflicts = 1;
  relay.intercept = ({ line, body, answer }) => {
    ports.push(...(/"HostPort":"\d+"/.exec(body.subarray(0, 10_000).toString()) ?? []));
    if (!line.endsWith('/start') || conflicts-- <= 0) return false;
    answer(500, conflict);
    return true;
  };
  const { id } = await server.create({ ...APP, networkPolicy: POLICY });
  t.equal(await server.page(id), APP_PAGE);
  t.equal(new Set(ports.splice(0)).size, 2);
  await remove(id);
  conflicts = Infinity;
  t.match(await server.tryCreate(), { status: 500, body: { message: /already allocated/ } });
  t.equal(ports.length, 5);
  t.same(await partNames(engine), []);
});

await t.test('a pull that fails after its 200 is a failure, and has the credentials', async (t) => {
  const pulls: Call[] = [];
  relay.intercept = (call) => {
    if (!call.line.startsWith('POST /images/create')) return false;
    pulls.push(call);
    call.answer(200, '{"status":"Pulling"}\r\n{"error":"layer is corrupt"}\r\n{"status":"Done"}');
    return true;
  };
  const auth = { username: 'me', password: 'hunter2' };
  const { status, body } = await server.tryCreate({ image: { uri: '127.0.0.1:1/private', auth } });
  t.equal(status, 500);
  t.same(body, {
    code: 'DOCKER::SANDBOX_IMAGE_PULL_FAILED',
    message: 'Cannot pull 127.0.0.1:1/private: layer is corrupt',
  });
  t.match(pulls[0].line, /tag=latest/);
  t.same(
    JSON.parse(Buffer.from(`${pulls[0].headers['x-registry-auth']}`, 'base64').toString()),
    auth,
  );

  const arch = process.arch === 'arm64' ? 'amd64' : 'arm64';
  await server.tryCreate({ image: { uri: IMAGES.app }, platform: { os: 'linux', arch } });
  t.match(
    pulls[1].line,
    `platform=linux%2F${arch}`,
    'a local image of another platform will not do',
  );
  t.notMatch(server.program.output(), new RegExp(`hunter2|${API_KEY}`));
});

await t.test(
  'kill -9 at each step of create and delete leaves no orphan, and loses nothing',
  async (t) => {
    const stuck: Call[] = [];
    const acknowledged: string[] = [];
    for (let step = 1; step <= 7; step++) {
      // Its client never hears of the one, and was told `Pending` of the other.
      stuck.push((await stickAt(step, () => server.tryCreate(everything())))!);
      const next = takeStep(step);
      acknowledged.push(
        (await server.tryCreate(everything(), { prefer: 'respond-async' })).body.id,
      );
      stuck.push(await next);
    }
    t.match(stuck.at(-1)!.line, /start$/, 'the last step is the start');
    const victims = await Promise.all(
      [1, 2, 3, 4].map(() => server.create({ ...APP, ...everything() })),
    );
    for (const [index, { id }] of victims.entries())
      stuck.push((await stickAt(index + 1, () => remove(id)))!);
    t.match(stuck.at(-1)!.line, /^DELETE \/volumes/, 'the last step removes a volume');
    const kept = await server.create({ ...APP, timeout: 600 });
    const expiresAt = inSeconds(7200);
    await renew(kept.id, expiresAt);

    await server.restart();
    const survivors = [kept.id, ...acknowledged];
    await eventually(
      'the recovery',
      async () => {
        const items = await listed();
        return (
          items.length === survivors.length &&
          items.every(({ status }) => status.state === 'Running')
        );
      },
      90_000,
    );
    // An engine finishes what it was asked, though the asker has died and its successor has tidied up.
    await Promise.all(stuck.map((call) => call.pass()));
    await onlyPartsOf(survivors, acknowledged.length);
    t.same((await listed()).map(({ id }) => id).sort(), survivors.toSorted());
    t.same(
      await Promise.all(survivors.map((id) => server.page(id))),
      survivors.map(() => APP_PAGE),
    );
    t.equal(Date.parse((await server.get(kept.id)).expiresAt), Date.parse(expiresAt));
    await Promise.all(survivors.map(remove));
    t.same(await partNames(engine), []);
  },
);

await t.test(
  'kill -9 while execd is read, or a snapshot taken, leaves nothing behind',
  async (t) => {
    const { id } = await server.create(APP);
    const commit = takeStep(1);
    const { body: snapshot } = await server.call('POST', `/v1/sandboxes/${id}/snapshots`);
    const lateCommit = await commit;
    await server.restart();
    const path = `/v1/snapshots/${snapshot.id}`;
    await eventually(
      'the snapshot to fail',
      async () => (await server.call('GET', path)).body.status.state === 'Failed',
    );
    await lateCommit.pass();
    t.equal((await server.call('DELETE', path)).status, 204);
    await t.rejects(engine.docker.getImage(`opensandbox-snapshots:${snapshot.id}`).inspect(), {
      statusCode: 404,
    });
    await remove(id);

    t.match((await stickAt(2, () => server.tryCreate()))!.line, /^DELETE/);
    t.match(await partNames(engine), [/^sandbox-execd-/]);
    await server.restart();
    await onlyPartsOf([]);
    // The sweep may remove the container before the scheduler has removed the record.
    t.ok(await eventually('the record to go', async () => (await listed()).length === 0));
  },
);

await t.test('while the engine is away the answer is 503, and nothing is forgotten', async (t) => {
  const [kept, due, dying] = await Promise.all(
    [1, 2, 3].map(() => server.create({ ...APP, timeout: 600 })),
  );
  await renew(due.id, inSeconds(2));
  relay.close();
  await server.reaches(kept.id, 'DOCKER::ENGINE_UNAVAILABLE');
  await engine.docker.getContainer(`sandbox-${dying.id}`).kill();
  t.equal(await server.page(kept.id), APP_PAGE, 'traffic still flows');

  await server.restart();
  const unavailable = { status: 503, headers: { 'retry-after': '1' } };
  t.has(await server.tryCreate(), unavailable);
  t.has(await server.call('GET', '/v1/sandboxes'), unavailable);
  t.has(await remove(kept.id), unavailable);
  t.equal((await server.call('GET', '/readyz')).status, 503);

  await relay.open();
  await server.reaches(dying.id, 'Failed');
  await server.reaches(due.id, 'gone');
  t.equal(await server.state(kept.id), 'Running');
  t.same(await partNames(engine), [`sandbox-${kept.id}`, `sandbox-${dying.id}`].sort());
});

await t.test('an engine that hangs does not keep the server from starting', async (t) => {
  relay.intercept = () => true;
  await server.restart();
  t.match(await server.tryCreate(), { status: 503, body: { message: /no answer within/ } });
});
