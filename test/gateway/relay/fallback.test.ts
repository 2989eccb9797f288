import { createRequire } from 'node:module';
import t from 'tap';
import { startListener } from '../../../gateway/relay/listener.ts';
import { createLogger } from '../../../shared/logger.ts';
import { connectPeer, get } from '../../shared/forward/peer.ts';
import { answer } from './harness.ts';

const binding = createRequire(import.meta.url)('_http_common');
const { HTTPParser } = binding;

/** What a later Node might do to its binding. `node:http` keeps the real one. */
const CHANGES = {
  'is gone': undefined,
  'numbers its callbacks anew': class extends HTTPParser {
    static kOnBody = 99;
  },
  'has turned lenient': class extends HTTPParser {
    static kLenientNone = HTTPParser.kLenientAll;
  },
};

for (const [change, changed] of Object.entries(CHANGES)) {
  await t.test(`if the parser ${change}, the standard path serves, with a warning`, async (t) => {
    binding.HTTPParser = changed;
    let logged = '';
    const listener = await startListener({
      host: '127.0.0.1',
      port: 0,
      log: createLogger('warn', { write: (line) => (logged += line) }),
      decide: () => answer(200, 'served'),
    });
    t.teardown(() => listener.drain(0));
    t.equal(listener.fastLane, false);
    t.match(logged, /fails its self-test/);
    t.equal((await connectPeer(t, listener.port).send(get()).message()).body, 'served');
  });
}
