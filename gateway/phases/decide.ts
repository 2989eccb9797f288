import type { Activity, ActivityThrottle } from '../../shared/activity-throttle.ts';
import { textAnswer } from '../../shared/answers.ts';
import { skipsActivity } from '../../shared/request-headers.ts';
import { targetOf, type Route, type Target } from '../../shared/route.ts';
import { stillWaking } from '../../shared/wake/still-waking.ts';
import type { WaitingRoom } from '../../shared/wake/waiting-room.ts';
import type { Entry } from '../routes/table.ts';
import type { Tally } from '../telemetry/tally.ts';
import { refusalFor, type Details, type Reason } from './refusals.ts';
import type { Resolver } from './resolve.ts';
import type { Destination, Router } from './route.ts';
import type { SecureAccess } from './secure-access.ts';
import type { Answer, Pass, RequestHead, UpstreamFailure, Verdict, Wait } from './verdict.ts';

/** What the phases work with. One for each serving process. */
export interface Phases {
  router: Router;
  resolver: Resolver;
  secureAccess: SecureAccess;
  maxSandboxRequests: number;
  /** Absent while intents are off. */
  throttle: ActivityThrottle | undefined;
  /** Absent while waking is off. */
  waitingRoom: WaitingRoom | undefined;
  /** OpenSandbox's intents carry the path in URI mode only. */
  reportsPaths: boolean;
  tally: Tally;
  draining: boolean;
}

/** A request's life up to the relay: route, resolve, admit, note activity. */
export function decide(phases: Phases, head: RequestHead): Verdict {
  const destination = phases.router(head);
  if (typeof destination !== 'string') return judge(phases, head, destination, false);
  if (asksForStatus(head)) return status(phases);
  return refuse(phases, 'bad-route', head, { problem: destination });
}

function judge(
  phases: Phases,
  head: RequestHead,
  destination: Destination,
  lookedUp: boolean,
): Verdict {
  const { id, port, signed } = destination;
  const entry = phases.resolver.find(destination);
  if (entry === undefined) {
    // A probe's own `Host`, such as ip-10-0-0-7.internal, can look like a route.
    if (destination.byHost && asksForStatus(head)) return status(phases);
    return lookedUp || !phases.resolver.mayLookUp(id)
      ? refuse(phases, 'not-found', head, destination)
      : afterLookUp(phases, head, destination);
  }

  // Before readiness, so that strangers learn nothing of a sandbox's state and wake nothing.
  const { route } = entry;
  const access = phases.secureAccess.check(head, destination, route);
  if (access !== 'allowed' && access !== 'signed') return refuse(phases, access, head, destination);

  const counts = phases.throttle !== undefined && !skipsActivity(head);
  if (counts && phases.waitingRoom?.mustHold(route, port)) {
    return afterHold(phases, phases.waitingRoom, head, destination);
  }
  if (route.state !== 'ready') {
    return lookedUp || !phases.resolver.mayLookUp(id)
      ? refuse(phases, route.state, head, destination)
      : afterLookUp(phases, head, destination);
  }
  const target = targetOf(route, port);
  if (target === undefined) return refuse(phases, 'closed-port', head, destination);
  if (entry.open >= phases.maxSandboxRequests) {
    return refuse(phases, 'too-many-requests', head, destination);
  }

  const { path } = access === 'signed' && signed !== undefined ? signed : destination;
  const reportedPath = phases.reportsPaths ? path : undefined;
  const activity = counts ? phases.throttle?.begin(route, port, reportedPath) : undefined;
  return new Passage(phases, head, destination, entry, target, path, activity);
}

/** The table may be a moment behind a create or a resume that has already been acknowledged. */
function afterLookUp(phases: Phases, head: RequestHead, destination: Destination): Wait {
  return {
    kind: 'wait',
    async settle(signal) {
      await phases.resolver.lookUp(destination);
      return judgeAgain(phases, head, destination, signal);
    },
  };
}

function afterHold(
  phases: Phases,
  room: WaitingRoom,
  head: RequestHead,
  destination: Destination,
): Wait {
  const { resolver, throttle } = phases;
  return {
    kind: 'wait',
    async settle(signal) {
      let activity: Activity | undefined;
      const current = (): Route | undefined => {
        const route = resolver.find(destination)?.route;
        // Or an app that starts slowly would be suspended again under those who wait for it.
        if (route?.state === 'ready') activity ??= throttle?.begin(route, destination.port);
        return route;
      };
      const outcome = await room.hold(head, destination.port, current, signal);
      if (activity !== undefined) throttle?.end(activity);
      phases.tally.countHold(outcome);
      if (outcome === 'over') return judgeAgain(phases, head, destination, signal);
      if (outcome === 'full') return refuse(phases, 'too-many-held', head, destination);
      return stillWaking(head, destination.id);
    },
  };
}

async function judgeAgain(
  phases: Phases,
  head: RequestHead,
  destination: Destination,
  signal: AbortSignal,
): Promise<Pass | Answer> {
  const verdict = judge(phases, head, destination, true);
  return verdict.kind === 'wait' ? verdict.settle(signal) : verdict;
}

function refuse(phases: Phases, reason: Reason, head: RequestHead, details: Details): Answer {
  phases.tally.countRefusal(reason);
  return refusalFor(reason, head, details);
}

function asksForStatus({ url }: RequestHead): boolean {
  return url === '/status.ok' || url.startsWith('/status.ok?');
}

function status({ draining }: Phases): Answer {
  return draining ? textAnswer(503, 'draining') : textAnswer(200, 'OK');
}

/** An admitted request. A class, so that each costs one object and no closure. */
class Passage implements Pass {
  readonly kind = 'pass';
  readonly target: Target;
  readonly path: string;
  readonly #phases: Phases;
  readonly #head: RequestHead;
  readonly #destination: Destination;
  readonly #entry: Entry;
  readonly #activity: Activity | undefined;

  constructor(
    phases: Phases,
    head: RequestHead,
    destination: Destination,
    entry: Entry,
    target: Target,
    path: string,
    activity: Activity | undefined,
  ) {
    const prefix = target.pathPrefix;
    this.target = target;
    this.path = prefix === '' ? path : prefix + (path === '*' ? '/' : path);
    this.#phases = phases;
    this.#head = head;
    this.#destination = destination;
    this.#entry = entry;
    this.#activity = activity;
    entry.open++;
  }

  explain(failure: UpstreamFailure): Answer {
    const room = failure === 'refused' && this.#activity ? this.#phases.waitingRoom : undefined;
    const { route } = this.#entry;
    if (!room?.mustHold(route, this.#destination.port)) {
      return refuse(this.#phases, failure, this.#head, this.#destination);
    }
    // It lost a race with a suspension. Nothing was sent, so the client may try again.
    room.ask(route);
    return stillWaking(this.#head, this.#destination.id);
  }

  done(): void {
    this.#entry.open--;
    if (this.#activity !== undefined) this.#phases.throttle?.end(this.#activity);
  }
}
