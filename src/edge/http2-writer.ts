import { constants, type Http2ServerResponse, type OutgoingHttpHeaders } from 'node:http2';
import { GRPC_STATUS, grpcEnding, isGrpc, toHttp2Headers } from '../http/http2.js';
import { type LocalReply, ownFields } from './local-reply.js';
import type { ResponseWriter } from './response.js';
import type { ResponseHead } from './response-headers.js';

/** For Ringway's own answers, by their HTTP status. Any other is `internal`. */
const GRPC_STATUS_OF: Readonly<Record<number, number>> = {
  404: GRPC_STATUS.unimplemented,
  408: GRPC_STATUS.deadlineExceeded,
  413: GRPC_STATUS.resourceExhausted,
  431: GRPC_STATUS.resourceExhausted,
  502: GRPC_STATUS.unavailable,
  503: GRPC_STATUS.unavailable,
  504: GRPC_STATUS.deadlineExceeded,
};

const grpcError = (status: number, message: string): string[] =>
  grpcEnding(GRPC_STATUS_OF[status] ?? GRPC_STATUS.internal, message);

export class Http2Writer implements ResponseWriter {
  readonly #response: Http2ServerResponse;
  #timed = false;

  constructor(response: Http2ServerResponse) {
    this.#response = response;
  }

  interim(status: number, _reason: string, fields: readonly string[]): void {
    const { stream } = this.#response;
    if (!stream.destroyed && !stream.closed)
      stream.additionalHeaders({ ...toHttp2Headers(fields), ':status': status });
  }

  head(status: number, _reason: string, { fields, length, trailer }: ResponseHead): void {
    // Node sends no body with these, and a client resets a stream that falls short of its length.
    if (length !== undefined && status !== 204 && status !== 205) fields.push('content-length', length);
    if (trailer) fields.push('trailer', trailer);
    this.#writeHead(status, fields);
  }

  /** What a plugin, or a head that could not be sent, has left on the response is dropped first. */
  #writeHead(status: number, fields: readonly string[]): void {
    const response = this.#response;
    for (const name of response.getHeaderNames()) response.removeHeader(name);
    const headers: OutgoingHttpHeaders = toHttp2Headers(fields);
    if (headers['grpc-status'] === undefined) {
      response.writeHead(status, headers);
      return;
    }
    // A gRPC status in the head counts only if that frame also ends the stream, so the head waits for `end`.
    response.statusCode = status;
    for (const [name, value] of Object.entries(headers)) response.setHeader(name, value as string | string[]);
  }

  /** HTTP/2 sends a head as soon as it has one. */
  flush(): void {}

  write(chunk: Buffer): boolean {
    return this.#response.write(chunk);
  }

  limitIdle(idleMs: number): void {
    const { stream } = this.#response;
    if (idleMs > 0 && !this.#timed)
      stream.setTimeout(idleMs, () => stream.destroy(new Error('the stream is idle')));
    this.#timed = true;
  }

  onceDrained(resume: () => void): void {
    this.#response.once('drain', resume);
  }

  end(chunk: Buffer | undefined, trailers: readonly string[] | undefined): void {
    try {
      if (trailers) this.#response.addTrailers(toHttp2Headers(trailers));
    } catch {
      this.cut();
      return;
    }
    if (chunk) this.#response.end(chunk);
    else this.#response.end();
  }

  cut(why?: LocalReply): void {
    const response = this.#response;
    const { stream } = response;
    if (
      why &&
      !stream.destroyed &&
      !stream.closed &&
      stream.headersSent &&
      isGrpc(stream.sentHeaders['content-type'])
    ) {
      this.#stopUpload();
      this.end(undefined, grpcError(why.statusCode, why.message));
      return;
    }
    // Not close(code), which ends the body in good order before it resets the stream.
    stream.destroy(new Error('the response broke off'));
  }

  refuse(status: number, fields: string[], text: string, _last?: boolean, type?: string): void {
    const response = this.#response;
    const { stream } = response;
    if (stream.destroyed || stream.closed) return;
    if (isGrpc(response.req.headers['content-type'])) {
      this.#writeHead(200, [
        'content-type',
        'application/grpc',
        ...fields,
        ...grpcError(status, text.trim()),
      ]);
      response.end();
      this.#resetSoon();
      return;
    }
    this.#writeHead(status, [...ownFields(type), ...fields, 'content-length', `${text.length}`]);
    this.#stopUpload();
    response.end(text, 'latin1');
  }

  /** Asks a client that is still uploading to stop (RFC 9113, 8.1). The answer goes out first. */
  #stopUpload(): void {
    this.#response.stream.once('wantTrailers', () => this.#resetSoon());
  }

  #resetSoon(): void {
    const { stream } = this.#response;
    setImmediate(() => setImmediate(() => stream.close(constants.NGHTTP2_NO_ERROR)));
  }
}
