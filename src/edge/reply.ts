import type { Duplex } from 'node:stream';
import type { ResponseHead } from './response-rules.js';

/** The way back to the client, over HTTP/1 or HTTP/2. */
export interface Reply {
  /** Sends a 1xx response, if the client can take one. */
  interim(status: number, reason: string, fields: readonly string[]): void;
  /** May hold the head back, to send it with the first of the body. Throws if it cannot be sent. */
  head(status: number, reason: string, head: ResponseHead, last: boolean): void;
  flush(): void;
  write(chunk: Buffer): boolean;
  /** From now on, a client that reads nothing for `idleMs` (0: for ever) is cut off. */
  limitIdle(idleMs: number): void;
  onceDrained(resume: () => void): void;
  /** `last` closes an HTTP/1 connection after it. Trailers that cannot be sent cut the response. */
  end(chunk: Buffer | undefined, trailers: readonly string[] | undefined, last: boolean): void;
  /** Breaks the response off so that it cannot be taken for a whole one. */
  cut(): void;
  /** Sends a whole plain-text answer of Ringway's own. */
  refuse(status: number, fields: string[], text: string, last: boolean): void;
  /** Sends 101 and gives up the connection. Only for a request that asked to upgrade. */
  switchProtocols?(fields: readonly string[]): Duplex;
}

export const PLAIN_TEXT: readonly string[] = [
  'Content-Type',
  'text/plain; charset=utf-8',
  'Cache-Control',
  'no-store',
];
