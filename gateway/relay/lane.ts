/** One way of relaying the HTTP/1 requests of a connection, which gives it one request at a time. */
export interface Lane {
  /** Whether any of the current request's final response has been written. */
  readonly responding: boolean;
  /**
   * Takes the next piece of a head, and after the `last` calls the connection's `beginRequest`.
   * False declines the request, with nothing done. Pieces are on loan, as from a wire.
   */
  readHead(piece: Buffer, last: boolean): boolean;
  /** Takes the next piece of a body, and returns whether the body is now complete. */
  readBody(piece: Buffer, atBoundary: boolean): boolean;
  /** The client can take more of the response. */
  onDrain(): void;
  /** The listener is closing: a response that has not begun should say that it is the last. */
  onDraining?(): void;
  /** The client has sent FIN after a whole request. */
  halfClose(): void;
  /** The connection is over. Ends the current request, if there is one. */
  close(): void;
}
