import t from 'tap';
import { requireBrowser } from '../../support/browser.ts';
import { embeddedGateway, ready, startApp, stopped } from '../harness.ts';

const launch = requireBrowser();

t.test('a browser sees the waking page, and ends on the app by itself', async (t) => {
  const app = await startApp(t, 0, (req, res) => {
    res.setHeader('Content-Type', 'text/html').end(`<h1>The app at ${req.url}</h1>`);
  });
  const gateway = await embeddedGateway(t, [stopped('sb', 'suspended', { wakeOnAccess: true })]);
  const page = await (await launch(t)).newPage();
  await page.goto(`http://sb-${app.port}.localhost:${gateway.port}/notes?page=2`);
  await page.getByRole('heading', { name: 'Waking this sandbox' }).waitFor();
  gateway.table.put(ready('sb', { wakeOnAccess: true }));
  await page.getByRole('heading', { name: 'The app at /notes?page=2' }).waitFor();
  t.equal(gateway.wakes().length, 1);
});
