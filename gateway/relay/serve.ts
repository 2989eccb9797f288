import type { Answer } from '../../shared/forward/exchange.ts';
import { replyOn, sendAnswer, type NodeResponse } from '../../shared/forward/reply.ts';
import type { NodeRequest, Request } from '../../shared/forward/request.ts';
import type { Pass, Verdict } from '../phases/verdict.ts';
import { CLIENT_LEFT, startTime, type RelayContext } from './context.ts';

/** Made once: an abort without a reason builds a new exception, stack and all. */
const CLIENT_GONE = new Error('the client has gone');

/** A request on the standard path, as its connection sees it. */
export interface Served {
  halfClose(): void;
}

/** Decides and relays a request that `node:http` or `node:http2` has read. */
export function serve(
  context: RelayContext,
  req: NodeRequest,
  res: NodeResponse,
  request: Request,
): Served {
  const started = startTime(context);
  let pass: Pass | undefined;
  let forwarding: Served | undefined;
  const stopWaiting = whenSettled(context.decide(request.head), (verdict) => {
    if (verdict.kind === 'pass') {
      pass = verdict;
      forwarding = context.forwarder.forward(req, res, verdict, request);
      return;
    }
    const reply = replyOn(res);
    req.resume();
    if (!reply.gone) sendAnswer(reply, verdict);
  });
  if (stopWaiting) res.on('close', stopWaiting);
  const { observe } = context;
  if (observe) {
    res.on('close', () => {
      const status = res.headersSent ? res.statusCode : CLIENT_LEFT;
      observe(status, performance.now() - started, request.head, pass);
    });
  }
  return {
    halfClose() {
      if (forwarding) forwarding.halfClose();
      else if (!res.headersSent) res.destroy();
    },
  };
}

/** Acts on a verdict, now or when it settles. For the latter, returns how to say the client left. */
export function whenSettled(
  verdict: Verdict,
  act: (verdict: Pass | Answer) => void,
): (() => void) | undefined {
  if (verdict.kind !== 'wait') return void act(verdict);
  let left: AbortController | undefined = new AbortController();
  void verdict.settle(left.signal).then((settled) => {
    left = undefined;
    act(settled);
  });
  return () => left?.abort(CLIENT_GONE);
}
