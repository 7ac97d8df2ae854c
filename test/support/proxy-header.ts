/** A version 2 header. `block` holds the addresses, the ports and any extensions. */
export function v2(command: number, family: number, block: Uint8Array | number[]): Buffer {
  const fixed = [0x20 | command, family, block.length >> 8, block.length & 0xff];
  return Buffer.concat([Buffer.from('\r\n\r\n\0\r\nQUIT\n'), Buffer.from(fixed), Buffer.from(block)]);
}

export function v1(source: string): Buffer {
  return Buffer.from(
    source.includes(':') ? `PROXY TCP6 ${source} ::1 1 2\r\n` : `PROXY TCP4 ${source} 127.0.0.1 1 2\r\n`,
  );
}
