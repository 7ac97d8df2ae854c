import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';

/** Sends requests to one backend, over connections that it opens and keeps. It never retries. */
export interface Transport {
  /** Only an error in the request itself may reach `handler` before this returns. */
  send(request: BackendRequest, handler: ResponseHandler): Attempt;
  /** Lets the attempts under way finish, and keeps no connection after them. */
  close(): void;
}

/** Opens a connection to the transport's backend, and returns it at once so that it can be given up on. */
export type Dial = (connected: (error: Error | null) => void) => Socket;

/** A request as it goes on the wire. */
export interface BackendRequest {
  readonly method: string;
  readonly path: string;
  /** Flat, with `host`, and without the fields of the connection. */
  readonly fields: string[];
  /** A `RequestBody` for a stream; else anything that undici can send more than once, or null. */
  readonly body: unknown;
  /** The head should not wait long for the first byte of the body. */
  readonly headFirst: boolean;
  /** To be called when the body has ended. */
  readonly trailers: (() => [string, string][]) | undefined;
  /** The client holds its body back until this is called, which is when the backend has agreed to take it. */
  readonly onContinue?: (() => void) | undefined;
  /** A kept connection will not do, as one has just turned out to be closed. */
  readonly newConnection: boolean;
  /** The protocol to switch to. */
  readonly upgrade: string | undefined;
  /** In milliseconds, 0 for none: to the response's head, and of silence in its body. */
  readonly timeouts: { readonly response: number; readonly idle: number };
}

/** One try at a request. After an error, how far it got decides whether another is safe. */
export interface Attempt {
  readonly connected: boolean;
  /** Some of the request may have reached the backend. */
  readonly sent: boolean;
  /** Its connection had carried a response before, so the backend may just have closed it as idle. */
  readonly reused: boolean;
  /** Gives it up. The handler hears nothing more. */
  abort(error: Error): void;
}

/** Receives a response, which ends with exactly one of the last three calls. Fields are flat byte strings. */
export interface ResponseHandler {
  /** Interim responses come here too. False, here or from `onData`, asks for a pause until `resume` is called. */
  onHeaders(status: number, fields: string[], resume: () => void, reason: string): boolean;
  onData(chunk: Buffer): boolean;
  onComplete(trailers: string[]): void;
  onUpgrade(status: number, fields: string[], socket: Duplex): void;
  onError(error: Error): void;
}

export const MAX_RESPONSE_HEADER_BYTES = 256 * 1024;
