// The only file that touches Node's binding of llhttp. The binding is not a stable API, so nothing
// here runs before self-test.ts has seen it behave.
import { createRequire } from 'node:module';

interface NativeParser {
  [callback: number]: unknown;
  initialize(type: number, resource: object, maxHeaderSize: number, lenientFlags: number): void;
  execute(bytes: Buffer): number | Error;
  close(): void;
  owner: MessageParser;
}

interface Binding {
  methods: string[];
  HTTPParser: (new () => NativeParser) &
    Record<
      | 'REQUEST'
      | 'RESPONSE'
      | 'kLenientNone'
      | 'kOnMessageBegin'
      | 'kOnHeaders'
      | 'kOnHeadersComplete'
      | 'kOnBody'
      | 'kOnMessageComplete',
      number
    >;
}

let binding: Binding | undefined;

/** What `onHeadersComplete` tells llhttp. */
const PARSE_BODY = 0;
const SKIP_BODY = 1;

const NO_FIELDS: string[] = [];

/**
 * Strict llhttp, for pieces from a `MessageCutter`. It parses heads and chunked bodies; any other
 * body is only counted, and passes it by. Callbacks do no more than fill in the fields below, so
 * no other code ever runs inside the parser.
 */
export class MessageParser {
  /** Set by a complete head, for its reader to clear. */
  hasHead = false;
  http11 = false;
  /** Empty for a method that this Node has no name for. */
  method = '';
  url = '';
  status = 0;
  reason = '';
  rawHeaders = NO_FIELDS;
  upgrade = false;
  keepAlive = false;
  /** Whether a chunked body has begun and not ended. */
  inBody = false;
  /** The data of the chunks read so far, for the reader to empty. */
  readonly chunks: Buffer[] = [];

  readonly #native: NativeParser;
  readonly #type: number;
  readonly #maxHeadBytes: number;
  readonly #isChunked: (parser: MessageParser) => boolean;
  /** llhttp delivers many headers, and all trailers, in instalments. */
  #fields = NO_FIELDS;
  #url = '';

  /** `isChunked` is asked at the end of each head, and must have no effect on any parser. */
  constructor(
    kind: 'REQUEST' | 'RESPONSE',
    maxHeadBytes: number,
    isChunked: (parser: MessageParser) => boolean,
  ) {
    const { HTTPParser } = loadBinding();
    this.#type = HTTPParser[kind];
    this.#maxHeadBytes = maxHeadBytes;
    this.#isChunked = isChunked;
    this.#native = new HTTPParser();
    this.#native.owner = this;
    // Unset, it would be looked for along the prototype chain at every message.
    this.#native[HTTPParser.kOnMessageBegin] = null;
    this.#native[HTTPParser.kOnHeaders] = MessageParser.#onFields;
    this.#native[HTTPParser.kOnHeadersComplete] = MessageParser.#onHead;
    this.#native[HTTPParser.kOnBody] = MessageParser.#onChunk;
    this.reset();
  }

  /** False if the bytes are not valid HTTP. The parser is then of no use until `reset`. */
  execute(piece: Buffer): boolean {
    return this.#native.execute(piece) === piece.length;
  }

  takeTrailers(): string[] {
    const trailers = this.#fields;
    this.#fields = NO_FIELDS;
    this.#url = '';
    return trailers;
  }

  reset(): void {
    const { kLenientNone } = loadBinding().HTTPParser;
    this.#native.initialize(this.#type, {}, this.#maxHeadBytes, kLenientNone);
    this.takeTrailers();
    this.#setInBody(false);
    this.hasHead = false;
    this.chunks.length = 0;
  }

  /** The native parser is not garbage-collected. Call this once, and nothing afterwards. */
  close(): void {
    this.#native.close();
  }

  /** A call from C++ is dear, so the end of a message is listened for only when it is news. */
  #setInBody(inBody: boolean): void {
    this.inBody = inBody;
    const { kOnMessageComplete } = loadBinding().HTTPParser;
    this.#native[kOnMessageComplete] = inBody ? MessageParser.#onBodyEnd : null;
  }

  static readonly #onFields = function (this: NativeParser, fields: string[], url: string): void {
    this.owner.#fields = this.owner.#fields.concat(fields);
    this.owner.#url += url;
  };

  static readonly #onHead = function (
    this: NativeParser,
    major: number,
    minor: number,
    fields: string[] | undefined,
    method: number | undefined,
    url: string | undefined,
    status: number | undefined,
    reason: string | undefined,
    upgrade: boolean,
    keepAlive: boolean,
  ): number {
    const parser = this.owner;
    parser.hasHead = true;
    parser.http11 = major === 1 && minor === 1;
    parser.method = method === undefined ? '' : (loadBinding().methods[method] ?? '');
    parser.url = url ?? parser.#url;
    parser.status = status ?? 0;
    parser.reason = reason ?? '';
    parser.rawHeaders = fields ?? parser.takeTrailers();
    parser.upgrade = upgrade;
    parser.keepAlive = keepAlive;
    if (!parser.#isChunked(parser)) return SKIP_BODY;
    parser.#setInBody(true);
    return PARSE_BODY;
  };

  static readonly #onChunk = function (this: NativeParser, data: Buffer): void {
    this.owner.chunks.push(data);
  };

  static readonly #onBodyEnd = function (this: NativeParser): void {
    this.owner.#setInBody(false);
  };
}

function loadBinding(): Binding {
  return (binding ??= createRequire(import.meta.url)('_http_common') as Binding);
}
