import { headText } from '../../../shared/forward/fields.ts';
import type { Wire } from '../../../shared/forward/wire.ts';

// Chunked bodies are framed afresh, so the next hop never parses a size line that we did not write.

export function putChunk(wire: Wire, data: Buffer): void {
  if (data.length === 0) return;
  wire.putText(`${data.length.toString(16)}\r\n`);
  wire.put(data);
  wire.putText('\r\n');
}

export function putLastChunk(wire: Wire, trailers: readonly string[]): void {
  wire.putText(headText('0', trailers));
}
