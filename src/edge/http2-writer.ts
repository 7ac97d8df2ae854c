import { constants, type Http2ServerResponse, type OutgoingHttpHeaders } from 'node:http2';
import { PLAIN_TEXT } from './local-reply.js';
import type { ResponseWriter } from './response.js';
import type { ResponseHead } from './response-headers.js';

/** Node throws on a second line of many standard fields, where a list in one line means the same. */
const REPEATABLE =
  /^(set-cookie|www-authenticate|link|vary|via|warning|cache-control|x-(?!content-type-options$).*)$/;

function toObject(fields: readonly string[]): OutgoingHttpHeaders {
  const headers: Record<string, string | string[]> = Object.create(null);
  for (let i = 0; i < fields.length; i += 2) {
    const name = (fields[i] as string).toLowerCase();
    // HTTP/2 clients refuse a value with blanks at its end.
    const value = (fields[i + 1] as string).replace(/(?<![ \t])[ \t]+$/, '');
    const earlier = headers[name];
    if (name === 'http2-settings') continue;
    if (earlier === undefined) headers[name] = value;
    else if (REPEATABLE.test(name)) headers[name] = [earlier, value].flat();
    else if (earlier !== value) headers[name] = `${earlier}, ${value}`;
  }
  return headers;
}

export class Http2Writer implements ResponseWriter {
  readonly #response: Http2ServerResponse;
  #timed = false;

  constructor(response: Http2ServerResponse) {
    this.#response = response;
  }

  interim(status: number, _reason: string, fields: readonly string[]): void {
    const { stream } = this.#response;
    if (!stream.destroyed && !stream.closed)
      stream.additionalHeaders({ ...toObject(fields), ':status': status });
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
    response.writeHead(status, toObject(fields));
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
      if (trailers) this.#response.addTrailers(toObject(trailers));
    } catch {
      this.cut();
      return;
    }
    if (chunk) this.#response.end(chunk);
    else this.#response.end();
  }

  // Not close(code), which ends the body in good order before it resets the stream.
  cut(): void {
    this.#response.stream.destroy(new Error('the response broke off'));
  }

  refuse(status: number, fields: string[], text: string): void {
    const response = this.#response;
    const { stream } = response;
    if (stream.destroyed || stream.closed) return;
    this.#writeHead(status, [...PLAIN_TEXT, ...fields, 'content-length', `${text.length}`]);
    // Asks a client that is still uploading to stop (RFC 9113, 8.1). The answer goes out first.
    stream.once('wantTrailers', () =>
      setImmediate(() => setImmediate(() => stream.close(constants.NGHTTP2_NO_ERROR))),
    );
    response.end(text);
  }
}
