import fc from 'fast-check';
import t from 'tap';
import { MessageCutter, restAfter } from '../../../shared/forward/message-cutter.ts';

t.test('blank lines are found wherever the reads end', async (t) => {
  const read = fc.string({ unit: fc.constantFrom('\r', '\n', '\r\n', 'a'), minLength: 1 });
  const findsThemAll = fc.property(fc.array(read), (reads) => {
    const cutter = new MessageCutter();
    let marked = '';
    for (const text of reads) {
      for (let chunk: Buffer = Buffer.from(text); chunk.length > 0;) {
        const piece = cutter.cut(chunk);
        marked += cutter.atBoundary ? `${piece}|` : piece;
        chunk = restAfter(chunk, piece);
      }
    }
    return marked === reads.join('').replaceAll('\r\n\r\n', '\r\n\r\n|');
  });
  t.doesNotThrow(() => fc.assert(findsThemAll, { seed: 1, numRuns: 3000 }));
});

t.test('a blank line is found at any distance into one read', async (t) => {
  const lengths = Array.from({ length: 1100 }, (_, length) => length);
  const cutAt = (length: number) =>
    new MessageCutter().cut(Buffer.from(`${'a'.repeat(length)}\r\n\r\nrest`)).length - 4;
  t.strictSame(lengths.map(cutAt), lengths);
});
