// Loaded into a gateway whose memory is measured: SIGUSR2 collects garbage and prints what is left.
let probes = 0;

process.on('SIGUSR2', () => {
  // Buffers are freed a collection after their last use.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  console.log(`probe ${++probes}: ${heapUsed + external};`);
});
