import fc from 'fast-check';
import t from 'tap';
import { statusOf } from '../../../control-plane/lifecycle/status.ts';
import { parseIdlePolicy } from '../../../shared/idle-policy.ts';
import { withScope } from '../../support/scope.ts';
import { Simulation } from './simulation.ts';

const STEP_MS = 500;

const replica = fc.integer({ min: 0, max: 1 });
const action = fc.oneof(
  { weight: 5, arbitrary: fc.record({ do: fc.constant('use' as const) }) },
  {
    weight: 8,
    arbitrary: fc.record({
      do: fc.constant('wait' as const),
      steps: fc.integer({ min: 1, max: 40 }),
    }),
  },
  { weight: 2, arbitrary: fc.record({ do: fc.constant('queue' as const), up: fc.boolean() }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constant('stall' as const), on: fc.boolean() }) },
  {
    weight: 2,
    arbitrary: fc.record({ do: fc.constantFrom('kill' as const, 'restart' as const), replica }),
  },
  {
    weight: 2,
    arbitrary: fc.record({ do: fc.constantFrom('pause' as const, 'resume' as const), replica }),
  },
  {
    weight: 1,
    arbitrary: fc.record({
      do: fc.constant('step' as const),
      seconds: fc.integer({ min: 4, max: 9 }),
    }),
  },
);

t.test(
  'no sandbox is suspended in use or deleted early, and each abandoned one goes',
  async (t) => {
    const seen = { suspensions: 0, starts: 0, deletions: 0 };
    const property = fc.asyncProperty(
      fc.integer({ min: 10, max: 20 }),
      fc.integer({ min: 10, max: 30 }),
      fc.array(action, { minLength: 10, maxLength: 40 }),
      (activeTTLSeconds, retainedTTLSeconds, actions) =>
        withScope(async (scope) => {
          const world = new Simulation(scope, 2);
          const idlePolicy = parseIdlePolicy({ activeTTLSeconds, retainedTTLSeconds });
          const { id } = await world.create({ idlePolicy });
          const activeMs = activeTTLSeconds * 1000;

          // The truth, kept apart from anything that the lifecycle stores.
          let usedAt = world.wall;
          let stoppedAt = NaN;
          let byHand = false;
          let resumeAcknowledged = false;
          const faults: string[] = [];
          world.beforeCall = (call) => {
            const state = world.states.get(id);
            if (call === 'stop') {
              if (state !== 'Running') faults.push('stopped twice');
              if (!byHand && world.wall - usedAt < activeMs) faults.push('suspended in use');
              if (!byHand && !world.queueIsUp) faults.push('suspended while blind');
              if (!byHand) seen.suspensions++;
              stoppedAt = world.wall;
            } else if (call === 'start') {
              if (state !== 'Paused') faults.push('started twice');
              seen.starts++;
              usedAt = world.wall;
              resumeAcknowledged = false;
            } else if (call === 'remove') {
              if (state !== 'Paused' || resumeAcknowledged) faults.push('deleted although wanted');
              if (world.wall - stoppedAt < retainedTTLSeconds * 1000) faults.push('deleted early');
              seen.deletions++;
            }
          };

          // A gateway: one intent in a third of the TTL, and what is due is pushed until it is taken.
          let due: number | undefined;
          let pushedAt = -Infinity;
          let consumersStalled = false;
          const report = async () => {
            if (due !== undefined && world.monotonic - pushedAt >= activeMs / 3) {
              if (world.push({ sandboxId: id, observedAt: due }))
                [due, pushedAt] = [undefined, world.monotonic];
            }
            if (!consumersStalled) await world.deliver();
          };
          const wait = async (steps: number) => {
            for (let step = 0; step < steps; step++) {
              await report();
              await world.pass(STEP_MS / 1000, STEP_MS);
            }
          };

          for (const next of actions) {
            if (next.do === 'wait') await wait(next.steps);
            else if (next.do === 'stall') consumersStalled = next.on;
            else if (next.do === 'step') world.wall += next.seconds * 1000;
            else if (next.do === 'kill') await world.replicas[next.replica].kill();
            else if (next.do === 'restart') await world.restart(next.replica);
            else if (next.do === 'queue') {
              // What a dead queue held is lost, which the guarantee excludes.
              if (!next.up && world.replicas.every(({ alive }) => !alive)) continue;
              await world.deliver();
              world.setQueue(next.up);
            } else if (next.do === 'use') {
              if (world.states.get(id) === 'Running') due = usedAt = world.wall;
              else world.push({ sandboxId: id, observedAt: world.wall, wake: true });
              await report();
            } else if (world.replicas[next.replica].alive) {
              byHand = next.do === 'pause';
              // The call races whatever deadline is due at this instant.
              const call = world.replicas[next.replica].sandboxes[next.do](id);
              const [{ status }] = await Promise.allSettled([call, world.tick()]);
              byHand = false;
              if (status === 'fulfilled' && next.do === 'resume') {
                resumeAcknowledged = world.states.get(id) !== 'Running';
              }
            }
          }

          world.setQueue(true);
          consumersStalled = false;
          await world.restart(0);
          await wait(2 * (20 + 2 * activeTTLSeconds + retainedTTLSeconds));
          const left = await world.replicas[0].store.load(id);
          if (left !== undefined) faults.push(`abandoned, yet ${statusOf(left).state}`);
          if (faults.length > 0) throw new Error(faults.join(', '));
        }),
    );
    await t.resolves(fc.assert(property, { seed: 20_261_221, numRuns: 150 }));
    t.ok(
      seen.suspensions > 150 && seen.starts > 50 && seen.deletions === 150,
      JSON.stringify(seen),
    );
  },
);
