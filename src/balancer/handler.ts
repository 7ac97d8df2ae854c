import type { Duplex } from 'node:stream';

/** Receives a response. `pin` is a cookie for the handler to add with `withPin`. */
export interface ResponseHandler<Field = string> {
  /** Interim responses come here too. False asks for a pause until `resume` is called. */
  onHeaders(status: number, fields: Field[], resume: () => void, reason: string, pin?: string): boolean;
  onData(chunk: Buffer): boolean;
  onComplete(trailers: Field[]): void;
  onUpgrade(status: number, fields: Field[], socket: Duplex, pin?: string): void;
  onError(error: Error): void;
}

export interface AttemptHandler extends ResponseHandler<Buffer> {
  /** Called just before the first byte of the request is written. */
  onConnect(abort: (error: Error) => void): void;
}
