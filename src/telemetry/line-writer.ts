// pino's own writer, sonic-boom 4, does not fit a proxy. Its defaults tear lines when workers share a pipe
// and keep the process from exiting when the reader stalls. Held to atomic writes, it either writes only
// 4 KiB in each turn of the event loop and drops lines under load, or, when synchronous, blocks on a file and
// takes 1.7 times the processor time for a line (three times or more once the reader has stalled or gone).
import { setTimeout as sleep } from 'node:timers/promises';
import type { Output } from './output.js';

/** Linux's PIPE_BUF: a write of at most this size is never mixed with another process's. */
export const ATOMIC_BYTES = 4096;
export const MAX_QUEUED_BYTES = 4 * 1024 * 1024;
const BATCH_MS = 10;
const FLUSH_MS = 1000;
const NEWLINE = 0x0a;

/** Gathers lines into atomic writes, queues those that the output cannot take yet, and drops the excess. */
export class LineWriter {
  readonly #output: Output;
  #batch = '';
  #batchBytes = 0;
  #queue: Buffer[] = [];
  /** The bytes in the queue, and those of a write that is still in the thread pool. */
  #queuedBytes = 0;
  #dropped = 0;
  #timer: NodeJS.Timeout | undefined;
  #writing = false;
  #midLine = false;
  /** A failed write left half a line behind, which must not spoil the next one. */
  #torn = false;

  constructor(output: Output) {
    this.#output = output;
  }

  get dropped(): number {
    return this.#dropped;
  }

  /** `line` ends with a newline and takes `bytes` bytes, at most `ATOMIC_BYTES`. */
  add(line: string, bytes: number): void {
    if (this.#batchBytes + bytes > ATOMIC_BYTES) this.send();
    if (this.#queuedBytes + this.#batchBytes + bytes > MAX_QUEUED_BYTES) {
      this.#dropped++;
      return;
    }
    this.#batch += line;
    this.#batchBytes += bytes;
    this.#schedule();
  }

  /** Starts writing without waiting for the batch to fill. */
  send(): void {
    this.#seal();
    if (this.#output.writeLater) this.#drainLater();
    else this.#drainNow();
  }

  /** Writes what the output takes at once; for when the event loop will not run again. */
  sendBeforeExit(): void {
    this.#seal();
    this.#drainNow();
  }

  /** Waits until all is written, but not for long: a stalled reader must not hold up a shutdown. */
  async flush(): Promise<void> {
    const deadline = performance.now() + FLUSH_MS;
    this.send();
    while (this.#queuedBytes > 0 && performance.now() < deadline) await sleep(BATCH_MS);
  }

  #schedule(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.send();
    }, BATCH_MS).unref();
  }

  #seal(): void {
    if (this.#batchBytes === 0) return;
    // Not from Node's shared pool, where a small queued buffer would keep a whole slab alive.
    const bytes = Buffer.allocUnsafeSlow(this.#batchBytes);
    bytes.write(this.#batch);
    this.#queue.push(bytes);
    this.#queuedBytes += bytes.length;
    this.#batch = '';
    this.#batchBytes = 0;
  }

  #drainNow(): void {
    while (this.#queue.length > 0) {
      const bytes = this.#take(1);
      try {
        const written = this.#output.writeNow(bytes);
        this.#wrote(bytes, written);
        if (written === 0) {
          this.#schedule();
          return;
        }
      } catch {
        this.#lost(bytes);
      }
    }
  }

  #drainLater(): void {
    if (this.#writing || this.#queue.length === 0) return;
    this.#writing = true;
    // A write to a file is atomic at any size.
    const bytes = this.#take(this.#queue.length);
    this.#output.writeLater?.(bytes, (error, written) => {
      this.#writing = false;
      if (error) this.#lost(bytes);
      else this.#wrote(bytes, written);
      this.#drainLater();
    });
  }

  #take(count: number): Buffer {
    const parts = this.#queue.splice(0, count);
    if (this.#torn) {
      this.#torn = false;
      this.#queuedBytes++;
      parts.unshift(Buffer.of(NEWLINE));
    }
    return parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
  }

  #wrote(bytes: Buffer, written: number): void {
    this.#queuedBytes -= written;
    if (written > 0) this.#midLine = bytes[written - 1] !== NEWLINE;
    if (written < bytes.length) this.#queue.unshift(bytes.subarray(written));
  }

  #lost(bytes: Buffer): void {
    this.#queuedBytes -= bytes.length;
    this.#torn = this.#midLine;
    // The search skips the first byte, because a newline there only ends a line that was counted before.
    for (let at = bytes.indexOf(NEWLINE, 1); at !== -1; at = bytes.indexOf(NEWLINE, at + 1)) this.#dropped++;
  }
}
