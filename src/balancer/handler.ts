import type { Duplex } from 'node:stream';

/** Receives a response. These are undici's own callbacks, which give header bytes as they came. */
export interface ResponseHandler {
  /** Interim responses come here too. False asks for a pause until `resume` is called. */
  onHeaders(status: number, fields: Buffer[], resume: () => void, reason: string): boolean;
  onData(chunk: Buffer): boolean;
  onComplete(trailers: Buffer[]): void;
  onUpgrade(status: number, fields: Buffer[], socket: Duplex): void;
  onError(error: Error): void;
}

export interface AttemptHandler extends ResponseHandler {
  /** Called just before the first byte of the request is written. */
  onConnect(abort: (error: Error) => void): void;
}
