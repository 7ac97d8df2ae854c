import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { freePort } from './ports.js';

const HEADER_BYTES = 12;
const UDP_BYTES = 512;
// A pointer to the question's name, type A, class IN, a TTL of 1 s, and 4 bytes of data (RFC 1035, 4.1.3).
const RECORD = [0xc0, HEADER_BYTES, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4];

function reply(query, addresses, limit) {
  const nameEnd = query.indexOf(0, HEADER_BYTES) + 1;
  const head = Buffer.from(query.subarray(0, nameEnd + 4));
  const found = query.readUInt16BE(nameEnd) === 1 ? addresses : [];
  const records = Buffer.from(found.flatMap((address) => [...RECORD, ...address.split('.').map(Number)]));
  const truncated = head.length + records.length > limit;
  head.writeUInt16BE(truncated ? 0x8780 : 0x8580, 2);
  head.fill(0, 6, HEADER_BYTES).writeUInt16BE(truncated ? 0 : found.length, 6);
  return truncated ? head : Buffer.concat([head, records]);
}

/** Answers every A query with `addresses()`; over TCP too, as 1,000 of them fit no datagram. */
export async function startDns(addresses) {
  const port = await freePort();
  const udp = createSocket('udp4', (query, from) => {
    udp.send(reply(query, addresses(), UDP_BYTES), from.port, from.address);
  });
  const tcp = createServer((socket) => {
    let pending = Buffer.alloc(0);
    socket.on('error', () => socket.destroy());
    socket.on('data', (data) => {
      pending = Buffer.concat([pending, data]);
      while (pending.length >= 2 && pending.length >= 2 + pending.readUInt16BE()) {
        const end = 2 + pending.readUInt16BE();
        const answer = reply(pending.subarray(2, end), addresses(), 0xffff);
        socket.write(Buffer.concat([Buffer.from([answer.length >> 8, answer.length & 0xff]), answer]));
        pending = pending.subarray(end);
      }
    });
  });
  await Promise.all([
    once(udp.bind(port, '127.0.0.1'), 'listening'),
    once(tcp.listen(port, '127.0.0.1'), 'listening'),
  ]);
  return {
    address: `127.0.0.1:${port}`,
    close() {
      udp.close();
      tcp.close();
    },
  };
}
