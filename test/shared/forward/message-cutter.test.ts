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
