import { type Agent, type IncomingHttpHeaders, type OutgoingHttpHeaders, request } from 'node:http';

export interface SendOptions {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
  /** The request target, sent as it is; by default the URL's path and query. */
  path?: string;
  /** By default each request has a connection of its own. */
  agent?: Agent;
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  rawHeaders: string[];
  text: string;
}

/** One request, read to its end. Rejects when the response is cut short. */
export function send(url: string, { body, ...options }: SendOptions = {}): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const outgoing = request(url, { agent: false, ...options }, (response) => {
      const chunks: Buffer[] = [];
      response.on('data', (chunk: Buffer) => chunks.push(chunk));
      response.on('error', reject);
      response.on('end', () => {
        const { statusCode = 0, headers, rawHeaders } = response;
        resolve({ status: statusCode, headers, rawHeaders, text: Buffer.concat(chunks).toString() });
      });
    });
    outgoing.on('error', reject);
    // Node frames a body by itself only for methods that usually have one.
    if (body !== undefined && !outgoing.headersSent && !outgoing.hasHeader('transfer-encoding')) {
      outgoing.setHeader('content-length', Buffer.byteLength(body));
    }
    outgoing.end(body);
  });
}
