import t from 'tap';
import { complianceChecks, runComplianceSuite } from '../../pool/compliance.ts';
import { InMemoryPoolStateStore, type PoolStateStore } from '../../pool/index.ts';
import { CORE_METHODS } from '../../pool/stores/store.ts';

t.jobs = 20;

const TIMING = { shortTtlSeconds: 0.1, settleSeconds: 0.1 };

type Flaw = (real: InMemoryPoolStateStore) => Partial<PoolStateStore>;

/** A store of the required methods only, some of them replaced. */
function storeWith(flaw: Flaw) {
  const real = new InMemoryPoolStateStore();
  const core = Object.fromEntries(CORE_METHODS.map((name) => [name, real[name].bind(real)]));
  return { ...core, ...flaw(real) } as PoolStateStore;
}

async function takeAt(real: InMemoryPoolStateStore, pool: string, index: number) {
  const id = (await real.snapshotIdleEntries(pool)).at(index)?.sandboxId;
  if (id) await real.removeIdle(pool, id);
  return id;
}

const NO_REAP = { reapExpiredIdle: async () => {} };
const fixedTtl: Flaw = (real) => ({ putIdle: (pool, id, owner) => real.putIdle(pool, id, owner) });

const FLAWS: [row: string, what: string, Flaw][] = [
  [
    'Atomic idle take',
    'reads, then removes',
    (real) => ({ tryTakeIdle: (pool) => takeAt(real, pool, 0) }),
  ],
  [
    'Atomic idle take',
    'is atomic only without a minimum TTL',
    (real) => ({
      tryTakeIdleWithMinTtl: async (pool) => ({
        sandboxId: await takeAt(real, pool, 0),
        discardedAliveSandboxIds: [],
      }),
    }),
  ],
  [
    'Idempotent put',
    'keeps duplicates',
    (real) => ({
      putIdle: (pool, id, owner) => real.putIdle(pool, `${id}#${Math.random()}`, owner),
      tryTakeIdle: async (pool) => (await real.tryTakeIdle(pool))?.split('#')[0],
    }),
  ],
  [
    'Idempotent remove',
    'throws on a second remove',
    (real) => ({
      async removeIdle(pool, id) {
        const entries = await real.snapshotIdleEntries(pool);
        if (!entries.some(({ sandboxId }) => sandboxId === id)) throw new Error('no such entry');
        await real.removeIdle(pool, id);
      },
    }),
  ],
  [
    'FIFO preference',
    'gives the newest first',
    (real) => ({ tryTakeIdle: (pool) => takeAt(real, pool, -1) }),
  ],
  [
    'Primary lock acquire',
    'grants every request',
    (real) => ({
      tryAcquirePrimaryLock: (...args) => real.tryAcquirePrimaryLock(...args).then(() => true),
    }),
  ],
  ['Primary lock renew', 'lets anybody renew', () => ({ renewPrimaryLock: async () => true })],
  [
    'Primary lock renew',
    'lets anybody release',
    (real) => ({ releasePrimaryLock: (pool) => real.clearPoolState(pool) }),
  ],
  [
    'Primary lock renew',
    'does not extend the lock',
    (real) => ({
      renewPrimaryLock: (pool, owner) => real.renewPrimaryLock(pool, owner, 0.01),
    }),
  ],
  [
    'Primary lock failover',
    'never expires a lock',
    (real) => ({
      tryAcquirePrimaryLock: (pool, owner) => real.tryAcquirePrimaryLock(pool, owner, 1e6),
    }),
  ],
  ['Idle TTL expiry', 'neither reaps nor expires', (real) => ({ ...fixedTtl(real), ...NO_REAP })],
  ['Idle TTL expiry', 'ignores its TTL', () => ({ setIdleEntryTtl: async () => {} })],
  [
    'Reconcile write ownership',
    "takes anybody's put",
    (real) => ({ putIdle: (pool, id) => real.putIdle(pool, id) }),
  ],
  [
    'Pool isolation',
    'has one list for all pools',
    (real) => ({
      putIdle: (_, id) => real.putIdle('all', id),
      removeIdle: (_, id) => real.removeIdle('all', id),
      tryTakeIdle: () => real.tryTakeIdle('all'),
    }),
  ],
  [
    'Eventual counters',
    'does not count removals',
    (real) => {
      let removals = 0;
      return {
        removeIdle: (pool, id) => (removals++, real.removeIdle(pool, id)),
        snapshotCounters: async (pool) => ({
          idleCount: (await real.snapshotCounters(pool)).idleCount + removals,
        }),
      };
    },
  ],
];

t.test(
  'a sound store of the required methods passes all eleven rows, each tried below',
  async (t) => {
    const results = await runComplianceSuite(() => storeWith(() => ({})), { shortTtlSeconds: 0.5 });
    t.same(
      results,
      [...new Set(FLAWS.map(([row]) => row))].map((name) => ({ name, passed: true })),
    );
    t.equal(results.length, 11);
  },
);

for (const [row, what, flaw] of FLAWS) {
  t.test(`a store that ${what} fails "${row}"`, async (t) => {
    const check = complianceChecks(storeWith(flaw), TIMING).find(({ name }) => name === row)!;
    await t.rejects(check.run());
  });
}

t.test('entries may expire by their own TTL alone, or by the reap alone', async (t) => {
  for (const way of [() => NO_REAP, fixedTtl]) {
    const checks = complianceChecks(storeWith(way), TIMING);
    await t.resolves(checks.find(({ name }) => name === 'Idle TTL expiry')!.run());
  }
});

t.test("the leader's lock outlasts the waits for a slow store", async (t) => {
  const ttls: number[] = [];
  const store = storeWith((real) => ({
    tryAcquirePrimaryLock(pool, owner, ttl) {
      ttls.push(ttl);
      return real.tryAcquirePrimaryLock(pool, owner, ttl);
    },
  }));
  await complianceChecks(store, { shortTtlSeconds: 60 })[0].run();
  t.ok(ttls[0] > 2 * 66, 'two expiries are awaited under one lock');
});

t.test('a flaw fails its own row and no other', async (t) => {
  const source = () => storeWith((real) => ({ putIdle: (pool, id) => real.putIdle(pool, id) }));
  const results = await runComplianceSuite(source, { shortTtlSeconds: 0.5 });
  t.same(
    results.filter(({ passed }) => !passed).map(({ name }) => name),
    ['Reconcile write ownership'],
  );
});
