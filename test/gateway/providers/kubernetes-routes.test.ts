import t from 'tap';
import { NameIndex, routeOf } from '../../../gateway/providers/kubernetes-routes.ts';

const READY = { podIPs: ['10.0.0.7'], conditions: [{ type: 'Ready', status: 'True' }] };
const SUSPENDED = { operatingMode: 'Suspended' };

function route(metadata: object, spec: object = {}, status: object = READY) {
  const base = { name: 'a', namespace: 'one', uid: 'u', resourceVersion: '1' };
  return routeOf('agent-sandbox', { metadata: { ...base, ...metadata }, spec, status });
}

const held = (hold: object) => ({ annotations: { 'opensandbox.io/hold': JSON.stringify(hold) } });

t.test('a route carries the token and the extension', async (t) => {
  const annotated = (token: string, extend: string) =>
    route({
      annotations: {
        'opensandbox.io/secure-access-token': token,
        'opensandbox.io/access-renew-extend-seconds': extend,
      },
    });
  t.hasStrict(annotated(' t0k ', '600'), { secureAccessToken: 't0k', extendSeconds: 600 });
  t.hasStrict(annotated(' ', '1e3'), { secureAccessToken: undefined, extendSeconds: undefined });
});

t.test(
  'the idle policy comes from our annotation, the spec, or the older annotation',
  async (t) => {
    const ours = { 'opensandbox.io/lifecycle': '{"activeTTLSeconds":30,"wakeOnAccess":false}' };
    const older = {
      'sandbox.opensandbox.io/idle-policy': '{"idleTimeoutSeconds":90,"onIdle":"pause"}',
    };
    const spec = { lifecycle: { activeTTLSeconds: 60 } };
    const policy = (annotations: object, inSpec = {}) => {
      const { activeTtlSeconds, wakeOnAccess } = route({ annotations }, inSpec);
      return [activeTtlSeconds, wakeOnAccess];
    };
    t.strictSame(policy({ ...ours, ...older }, spec), [30, false]);
    t.strictSame(policy(older, spec), [60, true]);
    t.strictSame(policy(older), [90, true]);
    t.strictSame(policy({ 'opensandbox.io/lifecycle': '{' }, spec), [undefined, undefined]);
  },
);

t.test('an idle hold suspends the route until the sandbox has started again', async (t) => {
  t.hasStrict(route(held({ by: 'idle' })), { state: 'suspended', address: '' });
  t.equal(route(held({ by: 'idle', since: 1 }), SUSPENDED, {}).state, 'suspended');
  t.equal(route(held({ by: 'idle', resume: 'asked' })).state, 'suspended');
  t.equal(route(held({ by: 'idle', resume: 'started' }), {}, {}).state, 'suspended');
  t.equal(route(held({ by: 'idle', resume: 'started' })).state, 'ready');
});

t.test('a sandbox stopped by hand is paused, which traffic does not wake', async (t) => {
  t.equal(route(held({ by: 'user' })).state, 'paused');
  t.equal(route({}, SUSPENDED, {}).state, 'paused');
  t.equal(route(held({ by: 'user', resume: 'started' }), {}, {}).state, 'starting');
});

t.test('a sandbox that is being deleted has ended, held or not', async (t) => {
  t.equal(route({ ...held({ by: 'idle' }), deletionTimestamp: 'now' }).state, 'ended');
});

t.test('of two objects for one id, the one with the current name has the route', async (t) => {
  const labels = { 'opensandbox.io/id': '1f' };
  const [current, old] = [route({ name: 'sandbox-1f', labels }), route({ name: '1f', labels })];
  const index = new NameIndex();
  index.update(current, undefined);
  index.update(old, undefined);
  t.strictSame([...index.routes()], [current]);
  t.strictSame(index.update(undefined, current), new Set(['1f']));
  t.equal(index.route('1f'), old);
});

t.test('a changed label moves the route to the new id', async (t) => {
  const before = route({ name: 'sandbox-1f' });
  const after = route({ name: 'sandbox-1f', labels: { 'opensandbox.io/id': '1f' } });
  const index = new NameIndex();
  index.update(before, undefined);
  t.strictSame(index.update(after, before), new Set(['sandbox-1f', '1f']));
  t.strictSame([index.route('sandbox-1f'), index.route('1f')], [undefined, after]);
});
