import { type Duplex, Readable } from 'node:stream';
import type { BackendState } from '../balancer/backend.js';
import type { Balancer } from '../balancer/balancer.js';
import { BalancerError } from '../balancer/errors.js';
import type { PoolRequest } from '../balancer/key.js';
import { type Selection, selectBackend } from '../balancer/select.js';
import { OWNER_FIELD, REASON_FIELD } from '../http/forwarding.js';
import { toByteString } from '../placement/bytes.js';
import type { BackendConnections } from './connections.js';
import { classify, isCallersFault, isLocalShortage } from './failures.js';
import { type BodyLimits, RequestBody } from './request-body.js';
import type { RetryBudget } from './retry-budget.js';
import type { Attempt, BackendRequest, ResponseHandler } from './transport.js';

/** A request to place and send. Its key and pin are read from `target` and `headers`, as the client sent them. */
export interface RequestOptions
  extends PoolRequest,
    Pick<BackendRequest, 'path' | 'headFirst' | 'trailers' | 'upgrade' | 'timeouts'> {
  /** The fields to send, flat, without `Host`. */
  readonly fields: string[];
  /** Undefined to send the backend's own. */
  readonly host: string | undefined;
  /** A stream, or anything that undici can send more than once. */
  readonly body: unknown;
  readonly bodyLimits?: BodyLimits | undefined;
  /** Overrules what the method says about sending it twice. */
  readonly idempotent?: boolean | undefined;
}

/** Receives the one response of a request. `pin` are cookies to add with `withPin`, after any header rules. */
export interface UpstreamHandler extends Omit<ResponseHandler, 'onHeaders' | 'onUpgrade'> {
  onHeaders(status: number, fields: string[], resume: () => void, reason: string, pin?: string[]): boolean;
  onUpgrade(status: number, fields: string[], socket: Duplex, pin?: string[]): void;
}

/** What a request needs of its pool. */
export interface PoolServices {
  readonly balancer: Balancer;
  readonly connections: BackendConnections;
  readonly budget: RetryBudget;
  onEnd(request: UpstreamRequest): void;
}

/** RFC 9110, 9.2.2, and the safe methods of later RFCs. */
const IDEMPOTENT = new Set('GET HEAD OPTIONS TRACE PUT DELETE QUERY PROPFIND REPORT SEARCH'.split(' '));
const NONE: readonly BackendState[] = [];

/**
 * One request on its way to a backend: it selects one, makes an attempt, and after a failure decides whether
 * to make another. The snapshot is read anew each time, so no retry goes to a backend that a reload removed.
 */
export class UpstreamRequest implements ResponseHandler {
  /** Of the last attempt. */
  selection: Selection | undefined;
  attempts = 0;
  /** With `RINGWAY_PIN_LOST`: the cookies that take away a pin which can never be followed again. */
  unpin: string[] | undefined;
  readonly #pool: PoolServices;
  readonly #options: RequestOptions;
  readonly #handler: UpstreamHandler;
  #body: RequestBody | undefined;
  /** Set while an attempt is under way and counts as load. `#endAttempt` alone clears it. */
  #attempt: Attempt | undefined;
  #tried = NONE;
  /** The handler has seen a response, if only an interim one, so there is no going back. */
  #answered = false;
  /** It has had its one free retry for a kept connection that turned out to be closed. */
  #redialled = false;
  /** This attempt is a retry that takes a token from the budget only if it fails too. */
  #owesBudget = false;
  #ended = false;

  constructor(pool: PoolServices, options: RequestOptions, handler: UpstreamHandler) {
    this.#pool = pool;
    this.#options = options;
    this.#handler = handler;
  }

  start(): void {
    if (this.#ended) return;
    const options = this.#options;
    const { snapshot } = this.#pool.balancer;
    if (options.body instanceof Readable) {
      this.#body = new RequestBody(options.body, this.#idempotent, options.bodyLimits, (error) =>
        this.abort(error),
      );
    }
    snapshot.pins?.strip?.(options.fields);
    this.#pool.budget.earn(snapshot.config.retries);
    const selection = selectBackend(snapshot, options, NONE);
    if (selection instanceof BalancerError) this.#refuse(selection);
    else this.#send(selection, false);
  }

  /** Ends the request from the caller's side. No backend is blamed. */
  abort(error: Error): void {
    if (this.#ended) return;
    const attempt = this.#attempt;
    this.#end();
    attempt?.abort(error);
    this.#handler.onError(error);
  }

  #send(selection: Selection, newConnection: boolean): void {
    const { method, path, host, body, headFirst, trailers, upgrade, timeouts } = this.#options;
    const { backend, owner, reason, key } = selection;
    const { transport, authority } = this.#pool.connections.to(backend);
    const fields = [...this.#options.fields, 'host', host ?? authority];
    if (this.#pool.balancer.snapshot.config.handoff && owner && owner !== backend) {
      fields.push(OWNER_FIELD, toByteString(owner.id), REASON_FIELD, reason === 'retry' ? 'down' : reason);
    }
    this.selection = selection;
    this.attempts++;
    const request = {
      method,
      path,
      fields,
      body: this.#body ?? body,
      headFirst,
      trailers,
      newConnection,
      upgrade,
      timeouts,
    };
    const attempt = transport.send(request, this);
    if (this.#ended) return;
    this.#attempt = attempt;
    backend.addLoad(key, 1);
  }

  // The transport calls the next five.

  onHeaders(status: number, fields: string[], resume: () => void, reason: string): boolean {
    this.#answered = true;
    const pin = status < 200 ? undefined : this.#accept(status, fields);
    return this.#handler.onHeaders(status, fields, resume, reason, pin);
  }

  onData(chunk: Buffer): boolean {
    return this.#handler.onData(chunk);
  }

  onComplete(trailers: string[]): void {
    this.#end();
    this.#handler.onComplete(trailers);
  }

  onUpgrade(status: number, fields: string[], socket: Duplex): void {
    const { stats } = this.#backend;
    const pin = this.#accept(status, fields);
    stats.tunnels++;
    socket.once('close', () => {
      stats.tunnels--;
      stats.lastActive = Date.now();
    });
    this.#end();
    this.#handler.onUpgrade(status, fields, socket, pin);
  }

  onError(cause: Error): void {
    if (isCallersFault(cause)) {
      this.abort(cause);
      return;
    }
    const { connected, sent, reused } = this.#attempt as Attempt;
    const error = new BalancerError(classify(cause, connected), cause);
    const broken = error.code === 'RINGWAY_BROKEN';
    // The backend may only have closed a connection that it took for idle.
    const stale = broken && !this.#answered && (!sent || reused);
    // A backend may hang up on an upload that is too large or too slow, which is the client's doing.
    const excused = stale || (broken && this.#body?.ended === false) || isLocalShortage(cause);
    const repeatable = !this.#answered && (!sent || this.#idempotent) && this.#body?.intact !== false;
    this.#endAttempt();
    if (!stale) this.#backend.stats.failures++;
    if (!excused) this.#blame();
    if (repeatable) this.#retry(error, stale, sent);
    else this.abort(error);
  }

  #retry(error: BalancerError, stale: boolean, sent: boolean): void {
    const { balancer, budget } = this.#pool;
    const { retries } = balancer.snapshot.config;
    const failed = this.#backend;
    if (stale && !this.#redialled && retries.attempts > 1 && balancer.has(failed)) {
      this.#redialled = true;
      failed.stats.retries++;
      this.#send(this.selection as Selection, true);
      return;
    }
    if (this.#owesBudget) budget.spend(retries);
    const attemptsLeft = this.attempts - Number(this.#redialled) < retries.attempts;
    if (!attemptsLeft || !budget.allows(retries)) {
      if (attemptsLeft) balancer.counters.retriesDenied++;
      this.abort(error);
      return;
    }
    this.#tried = [...this.#tried, failed];
    const next = selectBackend(balancer.snapshot, this.#options, this.#tried);
    if (next instanceof BalancerError) {
      this.abort(next.code === 'RINGWAY_PIN_LOST' && !sent ? next : error);
      return;
    }
    // A retry towards a backend that is failing already pays in advance.
    this.#owesBudget = !next.backend.failing;
    if (!this.#owesBudget) budget.spend(retries);
    failed.stats.retries++;
    this.#send(next, false);
  }

  /** No backend can take it. */
  #refuse(error: BalancerError): void {
    const { pins } = this.#pool.balancer.snapshot;
    if (error.code === 'RINGWAY_PIN_LOST' && !pins?.read(this.#options)?.backend) {
      this.unpin = pins?.remove(this.#options);
    }
    this.abort(error);
  }

  /** Takes note of a final response, and returns the cookies, if any, that pin the session to its sender. */
  #accept(status: number, fields: string[]): string[] | undefined {
    const { backend, pin } = this.selection as Selection;
    const { config, pins, checks } = this.#pool.balancer.snapshot;
    if (status >= 500 && config.passiveHealth && config.passiveHealth.count5xx) this.#blame();
    else backend.failureStreak = 0;
    checks.checkResponse(this.#options, fields, backend.id);
    return pins?.write(this.#options, pin, backend, fields);
  }

  #blame(): void {
    const { balancer } = this.#pool;
    const { passiveHealth } = balancer.snapshot.config;
    const backend = this.#backend;
    backend.failureStreak++;
    backend.failedAt = performance.now();
    if (passiveHealth && backend.failureStreak % passiveHealth.failures === 0) {
      balancer.emit({ type: 'failing', backend: backend.config });
    }
  }

  #endAttempt(): void {
    if (this.#attempt) this.#backend.addLoad(this.selection?.key, -1);
    this.#attempt = undefined;
  }

  /** Counts the request once, by where it ended up. */
  #end(): void {
    this.#ended = true;
    this.#endAttempt();
    this.#body?.release();
    this.#pool.onEnd(this);
    if (!this.selection) return;
    const { backend, owner, reason } = this.selection;
    backend.stats.lastActive = Date.now();
    if (!owner || reason === 'owner') return;
    if (reason === 'pinned') owner.stats.pinned++;
    else if (reason === 'overloaded') owner.stats.spills++;
    else if (reason === 'down' || reason === 'retry') owner.stats.failovers++;
  }

  get #backend(): BackendState {
    return (this.selection as Selection).backend;
  }

  get #idempotent(): boolean {
    return this.#options.idempotent ?? IDEMPOTENT.has(this.#options.method);
  }
}
