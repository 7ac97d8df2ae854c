import { constants, fstatSync, openSync, write, writeSync } from 'node:fs';
import { stdoutUnblocker } from '../internals/node.js';

/** A place to write to that never makes the event loop wait for a reader. */
export interface Output {
  /** Writes what fits now and says how many bytes that was. Throws when the reader is gone. */
  writeNow(bytes: Buffer): number;
  /** Present for a file, which has no non-blocking mode and is written from the thread pool. */
  writeLater?(bytes: Buffer, done: (error: Error | null, written: number) => void): void;
}

const STDOUT = 1;

/**
 * `process.stdout` will not do. It blocks on a terminal or a file, and on a pipe or socket it queues without
 * bound, or blocks once a child process has cleared the non-blocking flag that the two share.
 */
export function openStdout(): Output {
  // After a plain stat of a pipe, Node 20's realpath stops following links, and a plugin's linked packages load empty.
  if (fstatSync(STDOUT, { bigint: true }).isFile()) {
    return {
      writeNow: (bytes) => writeSync(STDOUT, bytes),
      writeLater: (bytes, done) => write(STDOUT, bytes, done),
    };
  }
  try {
    // Opening a pipe or terminal anew gives flags that no other process can change.
    const fd = openSync('/proc/self/fd/1', constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
    return { writeNow: (bytes) => writeWhatFits(fd, bytes) };
  } catch {
    return sharedStdout();
  }
}

/**
 * Writes to the inherited descriptor, for a socket or a system without /proc. Every worker that starts or
 * ends puts that descriptor back into blocking mode, so each write makes it non-blocking again.
 */
function sharedStdout(): Output {
  const unblock = stdoutUnblocker();
  return {
    writeNow(bytes) {
      unblock();
      return writeWhatFits(STDOUT, bytes);
    },
  };
}

function writeWhatFits(fd: number, bytes: Buffer): number {
  try {
    return writeSync(fd, bytes);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return 0;
    throw error;
  }
}
