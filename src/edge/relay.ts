import type { IncomingMessage } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { BalancerError, codeOf, isAtLimit, isCallersFault } from '../balancer/errors.js';
import type { Exchange } from '../balancer/exchange.js';
import type { ResponseHandler } from '../balancer/handler.js';
import { countLatency, countStatus } from '../balancer/stats.js';
import { pathOf } from '../http/target.js';
import { Batch } from '../scheduling/batch.js';
import type { Attendant, Client } from './client.js';
import { Inbound, type Refusal, refusal } from './inbound.js';
import type { Lane } from './lane.js';
import type { Reply } from './reply.js';
import type { Site } from './site.js';
import { toOutgoing } from './to-outgoing.js';
import { tunnel } from './tunnel.js';

/** A request as the listener hands it over. */
export interface Arrival {
  readonly request: IncomingMessage | Http2ServerRequest;
  readonly target: string;
  readonly reply: Reply;
  readonly client: Client;
  readonly expectsContinue: boolean;
  /** The protocol to tunnel, if the backend agrees. */
  readonly upgrade: string | undefined;
}

const NO_ROUTE = refusal(404, 'RINGWAY_NO_ROUTE', 'Not found: no route matches this request');
const UNSENDABLE = refusal(400, 'RINGWAY_BAD_REQUEST', 'Bad request: it cannot be sent on as HTTP/1.1');
const LAST_HOP = refusal(200, '', 'OK: Max-Forwards ends this request here');
const CLIENT_LEFT = Object.assign(new Error('the client left'), { code: 'RINGWAY_CLIENT_LEFT' });
/** nginx's status for a client that left before the response. It is counted, never sent. */
const CLIENT_LEFT_STATUS = 499;

const arrived = new Batch<Relay>((relay) => relay.forward());
const answered = new Batch<Relay>((relay) => relay.send());

/** Carries one request to the balancer and its response back, and counts it once however it ends. */
export class Relay implements ResponseHandler, Attendant {
  readonly #site: Site;
  readonly #arrival: Arrival;
  readonly #inbound: Inbound;
  readonly #lane: Lane | undefined;
  readonly #startedAt: number = performance.now();
  #requestId = '';
  #exchange: Exchange | undefined;
  /** Of the response, once its head has been given to the client. */
  #status = 0;
  #length = -1;
  #bytes = 0;
  /** The body's first or last chunk, held so that it leaves in one write with the head or the end. */
  #held: Buffer | undefined;
  #trailers: string[] | undefined;
  /** It is waiting in `answered`. */
  #due = false;
  #complete = false;
  #resume: (() => void) | undefined;
  #done = false;

  constructor(site: Site, arrival: Arrival) {
    this.#site = site;
    this.#arrival = arrival;
    const inbound = new Inbound(arrival.request, arrival.target, site.limits.headerSize);
    this.#inbound = inbound;
    this.#lane = inbound.refusal ? undefined : site.router.match(inbound.host ?? '', inbound.target);
  }

  /** By the time that it is forwarded, Node has also parsed the body that came with the head. */
  start(): void {
    arrived.add(this);
  }

  forward(): void {
    if (this.#done) return;
    const inbound = this.#inbound;
    const lane = this.#lane;
    const { limits, proxies } = this.#site;
    const { client, reply, expectsContinue } = this.#arrival;
    const forwarded = lane?.requestRules.apply(inbound, client, client.isTrusted(proxies));
    this.#requestId = forwarded?.requestId ?? '';
    if (!lane || !forwarded) this.#refuse(inbound.refusal ?? NO_ROUTE);
    else if (forwarded.lastHop) this.#refuse(LAST_HOP);
    else if (limits.bodySize > 0 && inbound.bodyLength > limits.bodySize) {
      this.#refuse(new BalancerError('RINGWAY_BODY_TOO_LARGE'));
    } else {
      if (expectsContinue) reply.interim(100, 'Continue', []);
      this.#exchange = lane.balancer.open(
        toOutgoing(this.#site, lane, this.#arrival, inbound, forwarded),
        this,
      );
      this.#exchange.start();
    }
  }

  clientLeft(): void {
    if (this.#done) return;
    this.#finish(this.#status || CLIENT_LEFT_STATUS, CLIENT_LEFT.code);
    this.#exchange?.abort(CLIENT_LEFT);
  }

  clientErred(why: Refusal): void {
    const { client, request } = this.#arrival;
    client.refused = true;
    // What follows a whole request does not spoil it; its response is just the connection's last.
    if (request.complete) return;
    this.#fail(why);
    this.#exchange?.abort(CLIENT_LEFT);
  }

  watchUnsent(): void {
    if (this.#done) this.#arrival.reply.limitIdle(this.#idleMs());
  }

  onHeaders(status: number, fields: string[], resume: () => void, reason: string, pin?: string): boolean {
    const { responseRules } = this.#lane as Lane;
    const { reply } = this.#arrival;
    const head = responseRules.filter(fields);
    try {
      if (head.coded || status < 100 || status === 101) throw new Error('the response cannot be passed on');
      if (status < 200) {
        reply.interim(status, reason, head.fields);
        return true;
      }
      responseRules.complete(status, head, this.#upstreamId(), pin);
      reply.head(status, reason, head, this.#isLast());
    } catch (error) {
      this.#exchange?.abort(new BalancerError('RINGWAY_BAD_RESPONSE', error as Error));
      return false;
    }
    this.#status = status;
    this.#length = head.length === undefined ? -1 : Number(head.length);
    this.#resume = resume;
    this.#schedule();
    return true;
  }

  onData(chunk: Buffer): boolean {
    if (chunk.length === 0) return true;
    const { reply } = this.#arrival;
    const first = this.#bytes === 0 && this.#due;
    this.#bytes += chunk.length;
    this.#writeHeld();
    if (first || this.#bytes === this.#length) {
      this.#held = chunk;
      return true;
    }
    if (reply.write(chunk)) return true;
    reply.limitIdle(this.#idleMs());
    reply.onceDrained(this.#resume as () => void);
    return false;
  }

  onComplete(trailers: string[]): void {
    if (trailers.length > 0) this.#trailers = this.#lane?.responseRules.filter(trailers).fields;
    this.#complete = true;
    this.#schedule();
  }

  /** Sends what has come of the response in this turn, which for most is all of it. */
  send(): void {
    this.#due = false;
    if (this.#done) return;
    const { reply, client } = this.#arrival;
    if (!this.#complete) {
      if (this.#bytes === 0) reply.flush();
      this.#writeHeld();
      return;
    }
    this.#finish(this.#status, '');
    reply.end(this.#held, this.#trailers, client.refused);
  }

  onUpgrade(status: number, raw: string[], backend: Duplex, pin?: string): void {
    const { responseRules, config } = this.#lane as Lane;
    const { reply, client } = this.#arrival;
    const head = responseRules.filter(raw);
    responseRules.complete(status, head, this.#upstreamId(), pin);
    const socket = reply.switchProtocols?.([
      'Upgrade',
      head.upgrade ?? '',
      'Connection',
      'Upgrade',
      ...head.fields,
    ]);
    client.tunnelled = true;
    this.#finish(status, '');
    tunnel(socket as Socket, backend as Socket, config.timeouts.idle);
  }

  onError(error: Error): void {
    if (error instanceof BalancerError) this.#fail(error);
    else if (isCallersFault(error)) this.#fail(UNSENDABLE);
    else if (!this.#done) {
      // The upload broke, which only the client's side can cause.
      this.#finish(this.#status || CLIENT_LEFT_STATUS, codeOf(error) || CLIENT_LEFT.code);
      this.#arrival.reply.cut();
    }
  }

  #schedule(): void {
    if (!this.#due) answered.add(this);
    this.#due = true;
  }

  #writeHeld(): void {
    if (this.#held) this.#arrival.reply.write(this.#held);
    this.#held = undefined;
  }

  #fail(why: Refusal): void {
    if (this.#done) return;
    if (this.#status === 0) {
      this.#refuse(why);
      return;
    }
    this.#writeHeld();
    this.#finish(this.#status, why.code);
    this.#arrival.reply.cut();
  }

  #refuse({ statusCode, code, message }: Refusal): void {
    const fields = isAtLimit(code) ? ['Retry-After', '1'] : [];
    const cookie = this.#exchange?.choice.unpin;
    if (cookie) fields.push('Set-Cookie', cookie);
    const idField = this.#lane?.config.headers.requestId;
    if (idField && this.#requestId) fields.push(idField, this.#requestId);
    // After a request that may be framed otherwise than it seems, nothing more is read.
    const distrusted = this.#inbound.refusal !== undefined && this.#arrival.client.serving === this;
    if (distrusted) this.#arrival.client.refused = true;
    this.#finish(statusCode, code);
    this.#arrival.reply.refuse(statusCode, fields, `${message}\n`, this.#isLast());
  }

  #isLast(): boolean {
    const { client } = this.#arrival;
    return client.refused || (this.#site.lifecycle.closing && client.queued === 0);
  }

  #idleMs(): number {
    return this.#lane?.config.timeouts.idle ?? this.#site.limits.keepAlive;
  }

  #upstreamId(): string | undefined {
    return this.#exchange?.choice.upstream?.backend.id;
  }

  #finish(status: number, error: string): void {
    this.#done = true;
    const { client } = this.#arrival;
    if (client.serving === this) client.serving = undefined;
    client.idleMs = this.#idleMs();
    const ms = performance.now() - this.#startedAt;
    const lane = this.#lane;
    const choice = this.#exchange?.choice;
    const upstream = choice?.upstream;
    countStatus(
      upstream?.stats.responses ?? lane?.balancer.counters.responses ?? this.#site.unrouted,
      status,
    );
    if (lane) countLatency(lane.balancer.counters, ms / 1000);
    this.#site.access?.({
      method: this.#inbound.method,
      path: lane?.logsPath ? pathOf(this.#inbound.target) : '',
      status,
      ms,
      pool: lane?.config.name ?? '',
      upstream: upstream?.backend.id ?? '',
      reason: choice && upstream ? choice.reason : '',
      attempts: this.#exchange?.attempts ?? 0,
      bytes: this.#bytes,
      requestId: lane?.logsRequestId ? this.#requestId : '',
      error,
    });
  }
}
