import { parseJsonObject, type JsonObject } from '../../../../shared/json.ts';

/** The engine's streams of events and of progress. Throws if the stream breaks off. */
export async function* jsonLines(stream: NodeJS.ReadableStream): AsyncGenerator<JsonObject> {
  let rest = '';
  for await (const chunk of stream.setEncoding('utf8')) {
    const lines = (rest + String(chunk)).split('\n');
    rest = lines.pop() ?? '';
    yield* lines.map(parseJsonObject).filter((line) => line !== undefined);
  }
  const last = parseJsonObject(rest);
  if (last !== undefined) yield last;
}
