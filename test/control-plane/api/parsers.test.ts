import fc from 'fast-check';
import t from 'tap';
import { parseMetadataFilter } from '../../../control-plane/api/metadata.ts';
import { pageOf } from '../../../control-plane/api/paging.ts';
import { climbs, parseProxyUrl } from '../../../control-plane/api/proxy/address.ts';
import { Passes } from '../../../control-plane/api/proxy/passes.ts';

const holds =
  <T>(property: fc.IProperty<T>) =>
  () =>
    fc.assert(property, { seed: 3, numRuns: 500 });

t.test('a metadata filter gives back the pairs that a client encoded', async (t) => {
  const text = fc.string({ unit: 'grapheme' });
  const property = fc.property(fc.array(fc.tuple(text, text)), (pairs) => {
    const filter = pairs.map((pair) => pair.map(encodeURIComponent).join('=')).join('&');
    return JSON.stringify(parseMetadataFilter(filter)) === JSON.stringify(pairs);
  });
  t.doesNotThrow(holds(property));
  t.throws(() => parseMetadataFilter('a=1&b'), { code: 'INVALID_METADATA_FORMAT' });
});

t.test('following hasNextPage visits every item once', async (t) => {
  const property = fc.property(
    fc.array(fc.nat()),
    fc.integer({ min: 1, max: 7 }),
    (all, pageSize) => {
      const seen = [];
      for (let page = 1, more = true; more; page++) {
        const { items, pagination } = pageOf(all, { page, pageSize }, (item) => item);
        seen.push(...items);
        more = pagination.hasNextPage;
      }
      return `${seen}` === `${all}`;
    },
  );
  t.doesNotThrow(holds(property));
});

t.test('whatever follows the port reaches the sandbox unchanged', async (t) => {
  const property = fc.property(fc.string({ unit: 'binary-ascii' }), (rest) => {
    const address = parseProxyUrl(`/v1/sandboxes/s1/proxy/80/${rest}`);
    return address?.path === `/${rest}` && address.prefix === '/v1/sandboxes/s1/proxy/80';
  });
  t.doesNotThrow(holds(property));
  t.equal(parseProxyUrl('/sandboxes/s1/proxy/80?a=1')?.path, '/?a=1');
  t.equal(parseProxyUrl('/x/sandboxes/s1/proxy/80'), undefined);
  t.equal(parseProxyUrl('/sandboxes/s1?/proxy/80'), undefined);
});

t.test('a path climbs with any spelling of a ".." segment', async (t) => {
  t.same(
    ['/..', '/a/../b', '/%2E%2e/', '/a%2f..%2fb', '/..;/', '/a\\..\\b'].filter(
      (path) => !climbs(path),
    ),
    [],
  );
  t.same(['/', '/a..b', '/...', '/..a', '/?to=/../'].filter(climbs), []);
});

t.test('a pass holds for its sandbox, port and time, on any server with the key', async (t) => {
  const pass = await new Passes('key').issue('s1', 80, 2000);
  const replica = new Passes('key');
  t.ok(await replica.holds(pass, 's1', 80, 1999));
  t.notOk(await replica.holds(pass, 's1', 80, 2000));
  t.notOk(await replica.holds(pass, 's1', 81, 0));
  t.notOk(await replica.holds(pass, 's2', 80, 0));
  t.notOk(await replica.holds(`z${pass}`, 's1', 80, 0));
  t.notOk(await replica.holds('', 's1', 80, 0));
  t.notOk(await new Passes('other').holds(pass, 's1', 80, 0));
});
