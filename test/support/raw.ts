import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { afterTest } from './cleanup.js';

// HTTP as bytes, for what an HTTP library would tidy up or refuse. Text is Latin-1: one character, one byte.

/** One end of a connection, with all that it has received. */
export class Wire {
  readonly socket: Socket;
  /** All that was received, once the connection has closed. */
  readonly closed: Promise<string>;
  received = '';

  constructor(socket: Socket) {
    this.socket = socket;
    socket.on('data', (chunk: Buffer) => {
      this.received += chunk.toString('latin1');
    });
    // A reset shows as an early close.
    socket.on('error', () => {});
    this.closed = new Promise((resolve) => socket.on('close', () => resolve(this.received)));
  }

  write(text: string): this {
    this.socket.write(text, 'latin1');
    return this;
  }

  end(text = ''): this {
    this.socket.end(text, 'latin1');
    return this;
  }

  /** All that was received, once it holds `text`. */
  async waitFor(text: string): Promise<string> {
    while (!this.received.includes(text)) {
      if (this.socket.closed) throw new Error(`closed before ${JSON.stringify(text)}:\n${this.received}`);
      await Promise.race([this.closed, new Promise((resolve) => this.socket.once('data', resolve))]);
    }
    return this.received;
  }
}

export function openWire(port: number): Wire {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  afterTest(() => socket.destroy());
  return new Wire(socket);
}

/** A start line and fields, with the empty line that ends them. */
export function head(...lines: string[]): string {
  return `${lines.join('\r\n')}\r\n\r\n`;
}

/** The head of a request after which the server closes the connection. */
export function lastRequest(methodAndTarget: string, ...fields: string[]): string {
  return head(`${methodAndTarget} HTTP/1.1`, 'Host: app.test', 'Connection: close', ...fields);
}

export const OK: string = `${head('HTTP/1.1 200 OK', 'Content-Length: 2')}ok`;

export interface Message {
  readonly line: string;
  /** NaN for a request. */
  readonly status: number;
  /** The field lines as they were written. */
  readonly fields: string[];
  /** Everything after the head, framing and later messages included. */
  readonly rest: string;
  values(name: string): string[];
}

export function parseMessage(text: string): Message {
  const end = text.includes('\r\n\r\n') ? text.indexOf('\r\n\r\n') : text.length;
  const [line = '', ...fields] = text.slice(0, end).split('\r\n');
  return {
    line,
    status: Number(line.split(' ')[1]),
    fields,
    rest: text.slice(end + 4),
    values: (name) =>
      fields
        .filter((field) => field.toLowerCase().startsWith(`${name}:`))
        .map((field) => field.slice(name.length + 1).replace(/^ +/, '')),
  };
}

/** Sends `text` and reads until the server closes. */
export async function exchange(port: number, text: string): Promise<Message> {
  return parseMessage(await openWire(port).write(text).closed);
}

export interface RawBackend {
  readonly upstream: { id: string; url: string };
  readonly port: number;
  readonly requests: Message[];
  readonly wires: Wire[];
}

/** Answers each request head with fixed text or by a function. Bodies are skipped, not parsed. */
export async function startRawBackend(
  answer: string | ((wire: Wire, request: Message) => void) = OK,
  id = 'raw',
): Promise<RawBackend> {
  const requests: Message[] = [];
  const wires: Wire[] = [];
  const server = createServer({ noDelay: true }, (socket) => {
    const wire = new Wire(socket);
    wires.push(wire);
    let answered = 0;
    socket.on('data', () => {
      const heads = wire.received.match(/[A-Z-]+ [^ \r\n]+ HTTP\/1\.1\r\n.*?\r\n\r\n/gs) ?? [];
      for (const text of heads.slice(answered)) {
        const request = parseMessage(text);
        requests.push(request);
        if (typeof answer === 'string') wire.write(answer);
        else answer(wire, request);
      }
      answered = heads.length;
    });
  });
  afterTest(() => {
    server.close();
    for (const wire of wires) wire.socket.destroy();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return { upstream: { id, url: `http://127.0.0.1:${port}` }, port, requests, wires };
}

/** The UTF-8 bytes of `text`, one character each. */
export function utf8(text: string): string {
  return Buffer.from(text).toString('latin1');
}
