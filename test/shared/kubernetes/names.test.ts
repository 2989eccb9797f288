import { createHash } from 'node:crypto';
import fc from 'fast-check';
import t from 'tap';
import {
  dns1035Name,
  isLabelValue,
  objectNames,
  sandboxIdOf,
} from '../../../shared/kubernetes/names.ts';

const digest = (id: string) => createHash('sha256').update(id).digest('hex').slice(0, 8);

t.test('an id becomes the name that OpenSandbox gives it', async (t) => {
  t.equal(dns1035Name('abc-1'), 'abc-1');
  t.equal(dns1035Name('1f3a-b'), 'sandbox-1f3a-b');
  t.equal(dns1035Name(' My__Box.-1! '), 'my-box-1');
  t.equal(dns1035Name('!!!'), `sandbox-${digest('!!!')}`);
  t.equal(dns1035Name('a'.repeat(63)), 'a'.repeat(63));
  t.equal(dns1035Name('a'.repeat(64)), `${'a'.repeat(54)}-${digest('a'.repeat(64))}`);
  const cutAtHyphen = `${'a'.repeat(53)}-${'b'.repeat(20)}`;
  t.equal(dns1035Name(cutAtHyphen), `${'a'.repeat(53)}-${digest(cutAtHyphen)}`);
});

t.test('any id becomes a DNS-1035 label', async (t) => {
  const valid = (id: string) => /^[a-z]([a-z0-9-]{0,61}[a-z0-9])?$/.test(dns1035Name(id));
  const ids = fc.oneof(fc.string({ maxLength: 200, size: 'max' }), fc.string({ unit: 'binary' }));
  t.doesNotThrow(() => fc.assert(fc.property(ids, valid)));
});

t.test('older names are tried after the current one', async (t) => {
  t.strictSame(objectNames('1f3a'), ['sandbox-1f3a', '1f3a']);
  t.strictSame(objectNames('abc'), ['abc', 'sandbox-abc']);
  t.strictSame(objectNames('sandbox-abc'), ['sandbox-abc']);
});

t.test('the id label counts only on the object that it names', async (t) => {
  const labels = { 'opensandbox.io/id': '1f3a' };
  t.equal(sandboxIdOf({ name: 'sandbox-1f3a', labels }), '1f3a');
  t.equal(sandboxIdOf({ name: 'a-copy', labels }), 'a-copy');
  t.equal(sandboxIdOf({ name: 'unlabelled' }), 'unlabelled');
});

t.test('text that would change a selector is no label value', async (t) => {
  t.ok(['a', 'A_b.c-9', 'a'.repeat(63)].every(isLabelValue));
  t.strictSame(['', 'a,b', 'a)', 'a b', '-a', 'a\n', 'a'.repeat(64)].filter(isLabelValue), []);
});
