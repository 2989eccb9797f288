import { Socket, type SocketConstructorOpts } from 'node:net';
import { Wire } from '../../../shared/forward/wire.ts';

/**
 * Node offers `onread` to sockets that connect, and not to those accepted. So a paused, accepted
 * socket gives its handle to a new one. The self-test checks that this still works.
 */
export function adopt(accepted: Socket): Wire {
  const donor = accepted as unknown as { _handle: unknown };
  const handle = donor._handle;
  donor._handle = null;
  accepted.destroy();
  return Wire.open(
    (onread) => new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts),
  );
}
