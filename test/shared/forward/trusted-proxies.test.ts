import t from 'tap';
import { TrustedProxies } from '../../../shared/forward/trusted-proxies.ts';

t.test('loopback and private ranges are trusted by default', async (t) => {
  const trusted = new TrustedProxies();
  const addresses = ['127.0.0.9', '172.31.0.1', 'fd00::1', '172.32.0.1', '2001:db8::1', ''];
  t.same(
    addresses.filter((address) => trusted.has(address)),
    addresses.slice(0, 3),
  );
});

t.test('a bad range is named', async (t) => {
  for (const range of ['10.0.0.0/33', '10.0.0.0/', 'proxy.test', '::/129', '']) {
    t.throws(() => new TrustedProxies(['::1', range]), { message: `"${range}" is not an IP` });
  }
});
