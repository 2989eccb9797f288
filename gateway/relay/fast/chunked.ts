import type { Wire } from '../../../shared/forward/wire.ts';

// Chunked bodies are framed afresh, so the next hop never parses a size line that we did not write.

export function writeChunk(wire: Wire, data: Buffer): void {
  if (data.length === 0) return;
  wire.writeText(`${data.length.toString(16)}\r\n`);
  wire.write(data);
  wire.writeText('\r\n');
}

export function writeLastChunk(wire: Wire, trailers: readonly string[]): void {
  wire.writeHead('0', trailers);
}
