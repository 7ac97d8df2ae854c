import type { Socket } from 'node:net';
import { type Duplex, Readable } from 'node:stream';
import type { Dispatcher } from 'undici';
import { decodeFields } from '../http/fields.js';
import { Choice } from './choice.js';
import { type Connection, ConnectionPool } from './connection-pool.js';
import { readBeforeFailing } from './early-answer.js';
import { BalancerError, classify, type FailureCode, isCallersFault, isLocalShortage } from './errors.js';
import type { AttemptHandler, ResponseHandler } from './handler.js';
import { handoffFields, isIdempotent, type Outgoing } from './outgoing.js';
import { IGNORED_INTERIM } from './parser-fixes.js';
import type { PoolState } from './pool-state.js';
import { sendRare } from './rare-request.js';
import { RequestBody } from './request-body.js';
import type { Upstream } from './upstream.js';

/** How long a head waits for the first byte of its body, to share a kept connection with it. */
const HEAD_WAIT_MS = 250;
const BODY_IS_LATE = new Error('the request body is late');

/**
 * One request from its first attempt to its end, which the handler hears of exactly once. It holds
 * load on one upstream at a time; `#release` is the only place that gives it back.
 */
export class Exchange implements AttemptHandler {
  readonly choice: Choice;
  attempts = 0;
  readonly #pool: PoolState;
  readonly #request: Outgoing;
  readonly #handler: ResponseHandler;
  #body: RequestBody | undefined;
  #ended = false;
  /** The handler has seen a response, if only an interim one, so there is no going back. */
  #answered = false;
  #staleRetried = false;
  /** How many of the fields are the same for every attempt; -1 before the first. */
  #fieldCount = -1;
  // The current attempt.
  #holding: Upstream | undefined;
  #connection: Connection | undefined;
  /** Set once the attempt has a connection. */
  #abortAttempt: ((error: Error) => void) | undefined;
  #headTimer: NodeJS.Timeout | undefined;
  #bodyIsLate = false;
  /** It is a retry that the budget is owed for if it fails. */
  #onCredit = false;

  constructor(pool: PoolState, request: Outgoing, handler: ResponseHandler) {
    this.#pool = pool;
    this.#request = request;
    this.#handler = handler;
    this.choice = new Choice(request);
  }

  start(): void {
    if (this.#ended) return;
    const request = this.#request;
    const { snapshot } = this.#pool;
    if (request.body instanceof Readable) {
      const onFailure = (error: Error): void => this.abort(error);
      this.#body = new RequestBody(request.body, isIdempotent(request), request.bodyLimits, onFailure);
    }
    this.#pool.budget.earn(snapshot.config.retries);
    const refusal = this.choice.first(snapshot);
    if (refusal) this.abort(new BalancerError(refusal));
    else this.#send(false);
  }

  /** Ends the exchange from the caller's side. No backend is blamed. */
  abort(error: Error): void {
    if (this.#ended) return;
    const abortAttempt = this.#abortAttempt;
    this.#end();
    if (abortAttempt) abortAttempt(error);
    else this.#connection?.socket?.destroy(error);
    this.#handler.onError(error);
  }

  onConnect(abort: (error: Error) => void): void {
    if (this.#ended) {
      abort(new BalancerError('RINGWAY_CLOSED'));
      return;
    }
    this.#abortAttempt = abort;
    this.#connection?.batchWrites();
    if (this.#body && this.#connection) this.#beginUpload(this.#body, abort);
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, reason: string): boolean {
    if (this.#ended || status === IGNORED_INTERIM) return true;
    this.#answered = true;
    const fields = decodeFields(raw);
    return this.#handler.onHeaders(
      status,
      fields,
      resume,
      reason,
      status < 200 ? undefined : this.#accept(status, fields),
    );
  }

  onData(chunk: Buffer): boolean {
    return this.#ended || this.#handler.onData(chunk);
  }

  onComplete(trailers: Buffer[]): void {
    if (this.#ended) return;
    if (this.#connection) this.#holding?.connections?.giveBack(this.#connection);
    this.#end();
    this.#handler.onComplete(decodeFields(trailers));
  }

  onUpgrade(status: number, raw: Buffer[], socket: Duplex): void {
    if (this.#ended) {
      socket.destroy();
      return;
    }
    const { stats } = this.#holding as Upstream;
    const fields = decodeFields(raw);
    const pin = this.#accept(status, fields);
    stats.tunnels++;
    socket.once('close', () => {
      stats.tunnels--;
      stats.lastActive = Date.now();
    });
    this.#end();
    this.#handler.onUpgrade(status, fields, socket, pin);
  }

  onError(error: Error): void {
    if (this.#ended) return;
    if (isCallersFault(error) || this.#pool.destroyed) {
      this.#giveUp(error);
      return;
    }
    const upstream = this.#holding as Upstream;
    if (error === BODY_IS_LATE) {
      this.#sendHeadFirst();
      return;
    }
    const connected = this.#abortAttempt !== undefined;
    // undici writes a head only with the first byte of its body.
    const sent = connected && !(this.#connection && this.#body?.started === false);
    const code = classify(error, connected);
    const broken = code === 'RINGWAY_BROKEN';
    const stale = broken && !this.#answered && (!sent || this.#connection?.used === true);
    // A backend may hang up on an upload that is too large or too slow, which is the client's doing.
    const excused = stale || (broken && this.#body?.ended === false) || isLocalShortage(error);
    const repeatable =
      !this.#answered && (!sent || isIdempotent(this.#request)) && this.#body?.intact !== false;
    this.#release();
    if (!stale) upstream.stats.failures++;
    if (!excused) this.#blame(upstream);
    if (repeatable && this.#retry(upstream, stale)) return;
    this.#giveUp(error, this.choice.bound && !connected ? 'RINGWAY_PIN_LOST' : code);
  }

  #beginUpload(body: RequestBody, abort: (error: Error) => void): void {
    readBeforeFailing(this.#connection?.socket as Socket);
    if (!this.#request.headFirst || body.started) return;
    this.#headTimer = setTimeout(() => body.started || abort(BODY_IS_LATE), HEAD_WAIT_MS);
  }

  /** The client may be waiting for the response. Nothing was written, so this is still the same attempt. */
  #sendHeadFirst(): void {
    this.#bodyIsLate = true;
    this.#release();
    this.attempts--;
    this.#send(true);
  }

  #retry(failed: Upstream, stale: boolean): boolean {
    const { snapshot, budget, counters } = this.#pool;
    const { retries } = snapshot.config;
    // The backend only closed an idle connection, so it keeps the request, on a new one.
    const again = stale && !this.#staleRetried && retries.attempts > 1;
    if (again) {
      this.#staleRetried = true;
    } else {
      if (this.choice.bound) return false;
      if (this.#onCredit) budget.spend(retries);
      if (this.attempts - Number(this.#staleRetried) >= retries.attempts) return false;
      if (!budget.allows(retries)) {
        counters.retriesDenied++;
        return false;
      }
      const next = this.choice.next(snapshot);
      if (!next) return false;
      // A retry towards a backend that is failing already pays in advance.
      this.#onCredit = !next.failing;
      if (!this.#onCredit) budget.spend(retries);
    }
    failed.stats.retries++;
    this.#send(again);
    return true;
  }

  #send(freshConnection: boolean): void {
    const request = this.#request;
    const { config, dialer } = this.#pool.snapshot;
    const { key, owner, reason } = this.choice;
    const upstream = this.choice.upstream as Upstream;
    upstream.acquire(key);
    this.#holding = upstream;
    this.attempts++;
    upstream.connections ??= new ConnectionPool(upstream.backend, dialer);
    const { connections } = upstream;
    const headers = this.#fieldCount === -1 ? request.fields : request.fields.slice(0, this.#fieldCount);
    this.#fieldCount = headers.length;
    headers.push('host', request.host ?? connections.authority);
    if (config.handoff && owner && owner !== upstream) headers.push(...handoffFields(owner, reason));
    const timeouts = request.timeouts ?? config.timeouts;
    const options = {
      method: request.method,
      path: request.path,
      headers,
      body: this.#body ? this.#body.open() : request.body,
      upgrade: request.upgrade,
      // Nothing is ever queued behind it, which spares undici a look at its queue.
      blocking: false,
      headersTimeout: timeouts.response,
      bodyTimeout: timeouts.idle,
      // The dialer sets the real name. Left out, undici would follow Host and reconnect when it changes.
      servername: 'backend',
    };
    if (request.path === '*' || request.trailers || this.#bodyIsLate) {
      this.#connection = undefined;
      sendRare(connections, options, request.trailers, this);
      return;
    }
    this.#connection = connections.take(freshConnection);
    this.#connection.client.dispatch(
      options as Dispatcher.DispatchOptions,
      this as unknown as Dispatcher.DispatchHandler,
    );
  }

  /** Takes note of a final response, and returns the cookie that pins the session to its sender. */
  #accept(status: number, fields: string[]): string | undefined {
    const upstream = this.#holding as Upstream;
    const { config, pins, checks } = this.#pool.snapshot;
    if (status >= 500 && config.passiveHealth && config.passiveHealth.count5xx) this.#blame(upstream);
    else upstream.failureStreak = 0;
    checks.checkResponse(this.#request, fields, upstream.backend.id);
    return pins?.write(this.#request, this.choice.pin, upstream, fields);
  }

  #blame(upstream: Upstream): void {
    const { passiveHealth } = this.#pool.snapshot.config;
    upstream.failureStreak++;
    upstream.failedAt = performance.now();
    if (passiveHealth && upstream.failureStreak % passiveHealth.failures === 0) {
      this.#pool.onFailing(upstream.backend);
    }
  }

  #giveUp(error: Error, code?: FailureCode): void {
    this.#end();
    this.#handler.onError(code ? new BalancerError(code, error) : error);
  }

  #release(): void {
    this.#abortAttempt = undefined;
    if (this.#headTimer) clearTimeout(this.#headTimer);
    if (!this.#holding) return;
    this.#holding.release(this.choice.key);
    this.#holding = undefined;
  }

  #end(): void {
    this.#ended = true;
    this.#release();
    this.#body?.release();
    this.choice.settle();
    this.#pool.onExchangeEnd();
  }
}
