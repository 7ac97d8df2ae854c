import { expect, test } from 'vitest';
import { ATOMIC_BYTES, LineWriter, MAX_QUEUED_BYTES } from '../../src/telemetry/line-writer.js';
import { until } from '../support/ringway.js';

const LINE = `${'x'.repeat(99)}\n`;

/** An output that takes `room` more bytes, and then is full or fails. */
function limitedOutput(room: number) {
  const output = {
    room,
    fails: false,
    writes: [] as string[],
    writeNow(bytes: Buffer) {
      if (output.room === 0 && output.fails) throw new Error('no space left');
      const taken = Math.min(output.room, bytes.length);
      output.room -= taken;
      if (taken > 0) output.writes.push(bytes.toString('utf8', 0, taken));
      return taken;
    },
  };
  return output;
}

function addLines(writer: LineWriter, count: number): void {
  for (let index = 0; index < count; index++) writer.add(LINE, LINE.length);
}

test('lines go out by themselves, in batches of whole lines that a pipe keeps together', async () => {
  const output = limitedOutput(Number.POSITIVE_INFINITY);
  addLines(new LineWriter(output), 100);
  await until(() => output.writes.join('') === LINE.repeat(100));
  expect(output.writes).toHaveLength(Math.ceil(100 / Math.floor(ATOMIC_BYTES / LINE.length)));
  expect(output.writes.every((text) => text.endsWith('\n') && text.length <= ATOMIC_BYTES)).toBe(true);
});

test('a stall in mid-line keeps a bounded queue, which is written when the reader is back', async () => {
  const output = limitedOutput(150);
  const writer = new LineWriter(output);
  addLines(writer, 50_000);
  const kept = Math.floor((MAX_QUEUED_BYTES + 150) / LINE.length);
  expect(writer.dropped).toBe(50_000 - kept);
  output.room = Number.POSITIVE_INFINITY;
  await until(() => output.writes.join('') === LINE.repeat(kept));
});

test('a line cut short by a full disk does not spoil the next', async () => {
  const output = Object.assign(limitedOutput(150), { fails: true });
  const writer = new LineWriter(output);
  addLines(writer, 3);
  await writer.flush();
  addLines(writer, 1);
  await writer.flush();
  output.room = 1000;
  addLines(writer, 1);
  await writer.flush();
  expect(output.writes.join('')).toBe(`${LINE}${LINE.slice(0, 50)}\n${LINE}`);
  expect(writer.dropped).toBe(3);
});

test('a file that never finishes a write has a bounded queue too, and flush gives up', async () => {
  const writer = new LineWriter({ writeNow: () => 0, writeLater() {} });
  addLines(writer, 50_000);
  await writer.flush();
  expect(writer.dropped).toBe(50_000 - Math.floor(MAX_QUEUED_BYTES / LINE.length));
});
