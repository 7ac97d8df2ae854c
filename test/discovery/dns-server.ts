import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { afterTest } from '../support/cleanup.js';

export interface Srv {
  target: string;
  port: number;
  priority?: number;
  weight?: number;
}

/** IPv6 addresses are written with all eight groups. */
type Records = (string | Srv)[] | 'SERVFAIL' | 'SILENT';

const TYPES: Record<number, string> = { 1: 'A', 28: 'AAAA', 33: 'SRV' };
const words = (...values: number[]): Buffer =>
  Buffer.from(values.flatMap((value) => [value >> 8, value & 255]));

function encode(record: string | Srv): Buffer {
  if (typeof record !== 'string') {
    const labels = record.target.split('.').filter(Boolean);
    const name = `${labels.map((label) => String.fromCharCode(label.length) + label).join('')}\0`;
    return Buffer.concat([words(record.priority ?? 0, record.weight ?? 0, record.port), Buffer.from(name)]);
  }
  if (record.includes(':')) return words(...record.split(':').map((group) => Number.parseInt(group, 16)));
  return Buffer.from(record.split('.').map(Number));
}

/** A DNS server on loopback whose `zone`, keyed like `A web.test`, a test can change. */
export async function startDns(zone: Record<string, Records>, ttl = 0) {
  const questions: string[] = [];
  /** Milliseconds by which the answer to a question is late. */
  const delays: Record<string, number> = {};
  const timers: NodeJS.Timeout[] = [];
  const socket = createSocket('udp4', (query, peer) => {
    const labels: string[] = [];
    let at = 12;
    for (let length = query.readUInt8(at++); length > 0; length = query.readUInt8(at++)) {
      labels.push(query.toString('latin1', at, at + length));
      at += length;
    }
    const type = query.readUInt16BE(at);
    const question = `${TYPES[type]} ${labels.join('.').toLowerCase()}`;
    questions.push(question);

    const records = zone[question];
    if (records === 'SILENT') return;
    const answers = Array.isArray(records) ? records.map(encode) : [];
    const code = records === undefined ? 3 : records === 'SERVFAIL' ? 2 : 0;
    const packet = Buffer.concat([
      words(query.readUInt16BE(0), 0x8580 | code, 1, answers.length, 0, 0),
      query.subarray(12, at + 4),
      ...answers.flatMap((data) => [words(0xc00c, type, 1, 0, ttl, data.length), data]),
    ]);
    const reply = () => socket.send(packet, peer.port, peer.address);
    if (delays[question]) timers.push(setTimeout(reply, delays[question]));
    else reply();
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  afterTest(() => {
    for (const timer of timers) clearTimeout(timer);
    socket.close();
  });
  return { zone, questions, delays, servers: [`127.0.0.1:${socket.address().port}`] };
}
