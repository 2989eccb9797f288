export interface ForwardLimits {
  /** Size of a request's or a response's head. */
  maxHeadBytes: number;
  /** Header lines in a request's or a response's head. */
  maxHeaders: number;
  connectTimeoutMs: number;
  /** From the request's last byte to the response's head. 0 is none: a command may be silent for hours. */
  responseHeadTimeoutMs: number;
}

export const DEFAULT_FORWARD_LIMITS: Readonly<ForwardLimits> = {
  maxHeadBytes: 32 * 1024,
  maxHeaders: 200,
  connectTimeoutMs: 5000,
  responseHeadTimeoutMs: 0,
};
