import t from 'tap';
import { tokensOf } from '../../../shared/forward/fields.ts';

t.test('a list loses its empty members, and the blanks around the others', async (t) => {
  t.strictSame(tokensOf('Keep-Alive,\t , ,X Y \t,,'), ['keep-alive', 'x y']);
  t.strictSame(tokensOf('gzip,\xa0chunked\xa0'), ['gzip', '\xa0chunked\xa0']);
});

t.test('a list with a long run of blanks is read in one pass', async (t) => {
  // Going over the run again from each of its blanks would take hours.
  const member = `a${' '.repeat(2 ** 22)}b`;
  t.ok(tokensOf(`${member}, c`).join() === `${member},c`);
});
