import type { Duplex } from 'node:stream';

/**
 * Receives a response. These are undici's own callbacks, which give header bytes as they came, plus
 * `pin`: a cookie for the handler to add with `withPin`.
 */
export interface ResponseHandler {
  /** Interim responses come here too. False asks for a pause until `resume` is called. */
  onHeaders(status: number, fields: Buffer[], resume: () => void, reason: string, pin?: string): boolean;
  onData(chunk: Buffer): boolean;
  onComplete(trailers: Buffer[]): void;
  onUpgrade(status: number, fields: Buffer[], socket: Duplex, pin?: string): void;
  onError(error: Error): void;
}

export interface AttemptHandler extends ResponseHandler {
  /** Called just before the first byte of the request is written. */
  onConnect(abort: (error: Error) => void): void;
}
