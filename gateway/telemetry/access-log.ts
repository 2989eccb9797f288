import type { TrustedProxies } from '../../shared/forward/trusted-proxies.ts';
import type { Logger } from '../../shared/logger.ts';
import { clientAddress } from '../phases/client-address.ts';
import type { Router } from '../phases/route.ts';
import type { Observer } from '../relay/options.ts';

const MAX_PATH_LENGTH = 512;

/**
 * One line a request, whatever the log level. Queries and headers, where tokens travel, are left
 * out; so is all that has the form of a signature, and the path of a route that could not be read.
 */
export function accessLog(log: Logger, router: Router, proxies: TrustedProxies): Observer {
  const lines = log.child({}, { level: 'info' });
  return (status, durationMs, head) => {
    const routed = head && router(head);
    const destination = typeof routed === 'object' ? routed : undefined;
    const path = (destination?.signed ?? destination)?.path.split('?', 1)[0];
    const line = {
      client: head && clientAddress(head, proxies),
      method: head?.method,
      sandbox: destination?.id,
      port: destination?.port,
      path: path?.slice(0, MAX_PATH_LENGTH),
      status,
      durationMs: Math.round(durationMs * 10) / 10,
    };
    lines.info(line, 'request');
  };
}
