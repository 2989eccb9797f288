import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import t from 'tap';
import { parseConfig } from '../../../../control-plane/config/load.ts';
import { adoptionOf } from '../../../../control-plane/runtimes/docker/inventory/adoption.ts';
import { chooseHosts } from '../../../../control-plane/runtimes/docker/network/hosts.ts';
import { limitSettings } from '../../../../control-plane/runtimes/docker/launch/limits.ts';
import {
  locate,
  portsToPublish,
} from '../../../../control-plane/runtimes/docker/network/network.ts';
import { Ports } from '../../../../control-plane/runtimes/docker/network/ports.ts';
import { hidesExecd } from '../../../../control-plane/runtimes/docker/launch/prepared-images.ts';
import { readSeccompProfile } from '../../../../control-plane/runtimes/docker/launch/seccomp.ts';
import { StartQueue } from '../../../../control-plane/runtimes/docker/launch/start-queue.ts';
import { targetOf } from '../../../../shared/route.ts';
import { tempFolder } from '../../../support/scope.ts';

const configOf = (toml: string) => parseConfig(`runtime.type = "docker"\n${toml}`).config;

t.test(
  'sends a seccomp file as JSON, even if it is named like a profile of the engine',
  async (t) => {
    const path = join(tempFolder(t), 'unconfined');
    writeFileSync(path, '{ "defaultAction": "SCMP_ACT_ERRNO" }');
    t.equal(await readSeccompProfile(path), '{"defaultAction":"SCMP_ACT_ERRNO"}');
    t.equal(await readSeccompProfile('unconfined'), 'unconfined');
  },
);

t.test('chooses the address that clients are told, and the one that the server uses', async (t) => {
  const bridge = 'docker.network_mode = "bridge"\n';
  const cases: [toml: string, inContainer: boolean, advertised: string, local: string][] = [
    ['', false, '192.0.2.7', '127.0.0.1'],
    ['server.host = "192.0.2.8"', false, '192.0.2.8', '192.0.2.8'],
    ['docker.host_ip = "192.0.2.9"', true, '192.0.2.9', '192.0.2.9'],
    ['docker.host_ip = "host.docker.internal"', false, '192.0.2.7', '127.0.0.1'],
    [
      'server.eip = "https://edge.test:8443/"\ndocker.host_ip = "192.0.2.9"',
      true,
      'edge.test',
      '192.0.2.9',
    ],
    ['server.eip = "edge.test:8080/v1"', false, 'edge.test', '127.0.0.1'],
    ['server.eip = "http://[2001:db8::1]:8080/v1/"', false, '2001:db8::1', '127.0.0.1'],
    ['server.eip = "2001:db8::1"', false, '2001:db8::1', '127.0.0.1'],
    [`${bridge}docker.publish_host = "127.0.0.1"`, false, '127.0.0.1', '127.0.0.1'],
    ['docker.publish_host = "127.0.0.1"', false, '192.0.2.7', '127.0.0.1'],
  ];
  for (const [toml, inContainer, advertised, local] of cases) {
    t.same(
      chooseHosts(configOf(toml), { inContainer, outboundAddress: '192.0.2.7' }),
      { advertised, local },
      toml,
    );
  }
});

t.test('publishes only the ports that somebody needs', async (t) => {
  const execd = 'runtime.execd_image = "execd"\n';
  const named = 'docker.network_mode = "foo"\n';
  t.same(portsToPublish(configOf(execd), {}), []);
  t.same(portsToPublish(configOf(execd + named), {}), [44772, 8080]);
  t.same(portsToPublish(configOf(execd + named), { secureAccessToken: 'x' }), []);
  t.same(portsToPublish(configOf(named), {}), []);
  t.same(portsToPublish(configOf(`${named}docker.host_ip = "192.0.2.9"`), {}), [8080]);
});

t.test(
  "reaches a sidecar's vault through execd, and a sandbox that may wake at its own address",
  async (t) => {
    const targets = (Labels: object, Env: string[] = []) => {
      const main = {
        Id: 'main',
        Path: '/opt/opensandbox/bootstrap.sh',
        State: {},
        Config: { Env, Labels: { ...Labels, 'opensandbox.io/egress-auth-token': 'x' } },
        HostConfig: { NetworkMode: 'container:sidecar' },
      };
      const sidecar = {
        HostConfig: {
          PortBindings: {
            '44772/tcp': [{ HostPort: '1' }],
            '8080/tcp': [{ HostPort: '2' }],
            '18080/tcp': [{ HostPort: '3' }],
          },
        },
        NetworkSettings: { Networks: { bridge: { IPAddress: 'own' } } },
      };
      const route = locate({ main, sidecar }, { hosts: { local: 'host' }, resolveInternal: true });
      return [8080, 18080]
        .map((port) => targetOf(route, port)!)
        .map(({ host, port, pathPrefix }) => `${host}:${port}${pathPrefix}`);
    };
    const idle = { 'opensandbox.io/lifecycle': '{}' };
    t.same(targets({}), ['host:2', 'host:1/proxy/18080']);
    t.same(targets(idle), ['own:8080', 'own:18080']);
    t.same(targets(idle, ['OPENSANDBOX_EGRESS_MITMPROXY_TRANSPARENT=true']), [
      'own:8080',
      'own:44772/proxy/18080',
    ]);
  },
);

t.test('keeps the ports of a suspended sandbox, and says when the range is used up', async (t) => {
  const suspended = { observed: { details: { ports: '{"8080":9301}' } } };
  const { docker } = configOf(
    '[docker]\npublish_host = "127.0.0.1"\nport_range_min = 9301\nport_range_max = 9302',
  );
  const ports = new Ports(docker, { all: () => [suspended] });
  t.same(await ports.reserve('a', [8080]), { 8080: 9302 });
  await t.rejects(ports.reserve('b', [8080]), { code: 'DOCKER::NO_FREE_PORT' });
  ports.release('a');
  t.same(await ports.reserve('b', [8080]), { 8080: 9302 });
});

t.test('applies a limit only on an engine that enforces it', async (t) => {
  const onXfs = { Driver: 'overlay2', DriverStatus: [['Backing Filesystem', 'xfs']] };
  t.same(limitSettings({ 'ephemeral-storage': '1Gi', gpu: '2' }, onXfs), {
    StorageOpt: { size: '1073741824' },
    DeviceRequests: [{ Count: 2, Capabilities: [['gpu']] }],
  });
  t.throws(() => limitSettings({ disk: '1Gi', storage: '2Gi' }, onXfs), /storage differs/);
  t.throws(
    () => limitSettings({ disk: '1Gi' }, { Driver: 'overlayfs' }),
    /disk cannot be enforced/,
  );
  t.throws(() => limitSettings({ memory: '1Gi' }, { MemoryLimit: false }), /cannot be enforced/);
});

t.test('sees which mounts would hide an execd that is built into the image', async (t) => {
  t.ok(hidesExecd({}, ['tools:/opt/:rw']));
  t.ok(hidesExecd({ Config: { Volumes: { '/opt/opensandbox': {} } } }, []));
  t.notOk(hidesExecd({}, ['tools:/opt/open:rw', 'data:/data']));
});

t.test('starts take turns, and one that hangs or fails holds up no other', async (t) => {
  const queue = new StartQueue();
  const begun: string[] = [];
  const start = (name: string, outcome: () => Promise<string>) =>
    queue.run(2, () => (begun.push(name), outcome()));
  void start('hanging', () => new Promise(() => {}));
  const failing = t.rejects(
    start('failing', () => Promise.reject(new Error('no'))),
    { message: 'no' },
  );
  const last = start('last', async () => 'started');
  await setImmediate();
  t.same(begun, ['hanging']);
  t.equal(await last, 'started');
  await failing;
});

t.test('adoption', async (t) => {
  const now = Date.parse('2026-06-01T12:00:00Z');
  const adopt = (Labels: object, inherited = {}, State = {}) =>
    adoptionOf(
      'a',
      { container: { Config: { Labels }, State }, inherited, files: {} },
      now,
      60_000,
    );

  await t.test("does not take a snapshot's deadline or token for the sandbox's", async (t) => {
    const inherited = {
      'opensandbox.io/expires-at': '2026-06-01T12:00:30+00:00',
      'opensandbox.io/egress-auth-token': 'old',
    };
    const { record, warning } = adopt(
      { ...inherited, 'opensandbox.io/manual-cleanup': 'true' },
      inherited,
    );
    t.strictSame([record.expiresAt, record.egressToken, warning], [null, undefined, undefined]);
  });

  await t.test(
    'warns of a missing deadline, and of a malformed one even on a manual sandbox',
    async (t) => {
      t.match(adopt({}), { record: { expiresAt: null }, warning: /will not expire/ });
      const labels = {
        'opensandbox.io/expires-at': '2026-02-30T00:00:00Z',
        'opensandbox.io/manual-cleanup': 'true',
      };
      t.match(adopt(labels).warning, /malformed/);
    },
  );

  await t.test('tells a suspended container from one that crashed', async (t) => {
    const labels = { 'opensandbox.io/lifecycle': '{"activeTTLSeconds":60}' };
    t.same(adopt(labels, {}, { Status: 'exited', ExitCode: 137 }).record.hold, {
      by: 'idle',
      since: now,
    });
    t.equal(adopt(labels, {}, { Status: 'exited', ExitCode: 1 }).record.hold, undefined);
    t.equal(adopt({}, {}, { Status: 'exited', ExitCode: 137 }).record.hold, undefined);
  });
});
