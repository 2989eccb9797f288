import t from 'tap';
import { WebSocketServer } from 'ws';
import { requireBrowser } from '../../support/browser.ts';
import { requireProgram } from '../../support/components.ts';
import { routesFile, startGateway } from '../../support/gateway.ts';
import { makeCertificate } from './certificate.ts';
import { nodeSandbox } from './harness.ts';

requireProgram('openssl');
const launch = requireBrowser();

const PAGE = `<!doctype html><title>sandbox</title><script>
  const first = (source) => new Promise((resolve, reject) => {
    source.onmessage = ({ data }) => resolve(data);
    source.onerror = () => reject(new Error(source.url + ' failed'));
  });
  const socket = new WebSocket('wss://' + location.host + '/socket');
  socket.onopen = () => socket.send('hello');
  window.heard = Promise.all([first(new EventSource('/events')), first(socket)]);
</script>`;

t.test('a browser loads a page, an event stream and a WebSocket over TLS and HTTP/2', async (t) => {
  const { port, server } = await nodeSandbox(t, (req, res) => {
    res.setHeader('Content-Type', req.url === '/events' ? 'text/event-stream' : 'text/html');
    if (req.url === '/events') res.write(`data: over ${req.headers['x-forwarded-proto']}\n\n`);
    else res.end(PAGE);
  });
  new WebSocketServer({ server }).on('connection', (socket) =>
    socket.on('message', (message) => socket.send(`${message} back`)),
  );
  const { cert, key } = makeCertificate(t);
  const args = [...routesFile(t, [{ id: 'web' }]).args, `--tls-cert=${cert}`, `--tls-key=${key}`];
  const [gateway, browser] = await Promise.all([startGateway(t, args), launch(t)]);

  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  await page.goto(`https://web-${port}.localhost:${gateway.port}/`);
  t.equal(await page.title(), 'sandbox');
  t.equal(
    await page.evaluate("performance.getEntriesByType('navigation')[0].nextHopProtocol"),
    'h2',
  );
  t.same(await page.evaluate('heard'), ['over https', 'hello back']);
});
