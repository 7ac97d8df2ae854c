// node:zlib has CRC-32 too, but it would encode a byte string as UTF-8 and allocate for every key.
const CRC32 = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0xedb88320 : crc >>> 1;
  return crc;
});

const CRC16 = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1;
  return crc;
});

function step32(crc: number, byte: number): number {
  return (CRC32[(crc ^ byte) & 0xff] as number) ^ (crc >>> 8);
}

/** CRC-32 (IEEE) of part of a byte string, as a signed integer. */
export function crc32(bytes: string, start: number, end: number): number {
  let crc = -1;
  for (let at = start; at < end; at++) crc = step32(crc, bytes.charCodeAt(at));
  return ~crc;
}

/** The CRC-32 of the bytes that gave `checksum`, followed by `word` as four little-endian bytes. */
export function extendCrc32(checksum: number, word: number): number {
  let crc = ~checksum;
  for (let shift = 0; shift < 32; shift += 8) crc = step32(crc, word >>> shift);
  return ~crc;
}

/** CRC-16/XMODEM of part of a byte string. */
export function crc16(bytes: string, start: number, end: number): number {
  let crc = 0;
  for (let at = start; at < end; at++) {
    crc = ((crc << 8) & 0xffff) ^ (CRC16[((crc >>> 8) ^ bytes.charCodeAt(at)) & 0xff] as number);
  }
  return crc;
}
