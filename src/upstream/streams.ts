import type { Duplex } from 'node:stream';
import type { BackendState } from '../balancer/backend.js';
import type { HeldKeys } from '../balancer/held-keys.js';
import { homeOf } from '../balancer/ring-walk.js';
import type { Selection, Snapshot } from '../balancer/select.js';
import { fieldValue } from '../http/fields.js';
import { hashBytes } from '../placement/hash.js';

/** A tunnel or an event stream, whose client can be expected to connect again. */
export interface Stream {
  readonly selection: Selection;
  /** Ends it in a way that tells the client so. */
  close(): void;
}

interface Tracked {
  /** Where its key belonged when that was last looked at. A stream that spilled has never been there. */
  home: BackendState | undefined;
  timer?: NodeJS.Timeout | undefined;
}

const SPREAD_SEED = 0x9b05688c;

/** The open streams of a pool. It closes those whose key has moved. */
export class Streams {
  readonly #streams = new Map<Stream, Tracked>();
  readonly #snapshot: () => Snapshot;
  readonly #counters: { movedStreams: number };
  #check: NodeJS.Timeout | undefined;

  constructor(snapshot: () => Snapshot, counters: { movedStreams: number }) {
    this.#snapshot = snapshot;
    this.#counters = counters;
  }

  add(stream: Stream): void {
    const { reason, backend, held } = stream.selection;
    const home = reason === 'overloaded' || reason === 'retry' ? this.#homeOf(stream) : backend;
    this.#streams.set(stream, { home });
    // Its key may have moved while it was being opened.
    if (held?.on.lost) queueMicrotask(() => this.#close(stream));
    else this.#follow(stream);
  }

  delete(stream: Stream): void {
    clearTimeout(this.#streams.get(stream)?.timer);
    this.#streams.delete(stream);
  }

  /** Closes at once the streams whose held key has lost its backend. */
  closeLost(): void {
    for (const stream of this.#streams.keys()) if (stream.selection.held?.on.lost) this.#close(stream);
  }

  /** Call when keys may have moved. Changes come in bursts, so the search waits a moment. */
  onChange(afterMs = 20): void {
    if (this.#streams.size === 0 || this.#snapshot().config.closeMoved === 0) return;
    this.#check ??= setTimeout(() => {
      this.#check = undefined;
      for (const stream of this.#streams.keys()) this.#follow(stream);
    }, afterMs).unref();
  }

  #follow(stream: Stream): void {
    const tracked = this.#streams.get(stream) as Tracked;
    const home = this.#homeOf(stream);
    const { config, serving } = this.#snapshot();
    // Slow start moves keys as time passes.
    if (serving.warming) this.onChange(500);
    if (!home || home === tracked.home) return;
    tracked.home = home;
    clearTimeout(tracked.timer);
    if (home === stream.selection.backend) return;
    // By the key, so that a room's clients leave together, on every replica.
    const share = hashBytes(stream.selection.key as string, SPREAD_SEED) / 2 ** 32;
    tracked.timer = setTimeout(
      () => this.#homeOf(stream) && this.#close(stream),
      share * config.closeMoved,
    ).unref();
  }

  /** Undefined for a stream that `closeMoved` leaves alone. A pinned client would only come back to the same backend. */
  #homeOf({ selection: { key, held } }: Stream): BackendState | undefined {
    const snapshot = this.#snapshot();
    if (key === undefined || held || snapshot.pins || snapshot.config.closeMoved === 0) return undefined;
    snapshot.serving.refresh();
    return homeOf(snapshot, key);
  }

  #close(stream: Stream): void {
    if (!this.#streams.has(stream)) return;
    this.delete(stream);
    this.#counters.movedStreams++;
    stream.close();
  }
}

export function isEventStream(fields: readonly string[]): boolean {
  const type = fieldValue(fields, 'content-type') ?? '';
  return /^text\/event-stream\b/i.test(type) && fieldValue(fields, 'content-length') === undefined;
}

/** Counts a tunnel, and keeps its key live, until the socket to its backend closes. */
export function trackTunnel(
  selection: Selection,
  socket: Duplex,
  heldKeys: HeldKeys | undefined,
  streams: Streams,
): Stream & { closer?: { close(): void } | undefined } {
  const { backend, held } = selection;
  const tunnel: ReturnType<typeof trackTunnel> = {
    selection,
    close: () => (tunnel.closer ? tunnel.closer.close() : socket.destroy()),
  };
  backend.stats.tunnels++;
  if (held) heldKeys?.table.acquire(held);
  streams.add(tunnel);
  socket.once('close', () => {
    backend.stats.tunnels--;
    backend.stats.lastActive = Date.now();
    if (held) heldKeys?.release(held);
    streams.delete(tunnel);
  });
  return tunnel;
}

/** A response is quiet once it has been silent for this long, and no longer once it has flowed for this long. */
const QUIET_SECONDS = 3;
const FLOWING_SECONDS = 2;

/** Tells a response that is being worked on from one that only stays open. A lone heartbeat is not work. */
export class Flow {
  #flowing = true;
  #chunks = 0;
  /** Seconds in a row that contradict `#flowing`. */
  #contrary = 0;

  /** Call once a second, with the number of chunks so far. */
  tick(chunks: number): boolean {
    const heard = chunks > this.#chunks;
    this.#chunks = chunks;
    this.#contrary = heard === this.#flowing ? 0 : this.#contrary + 1;
    if (this.#contrary >= (heard ? FLOWING_SECONDS : QUIET_SECONDS)) {
      this.#flowing = heard;
      this.#contrary = 0;
    }
    return this.#flowing;
  }
}
