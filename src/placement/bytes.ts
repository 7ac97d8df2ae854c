/** Text (as UTF-8) or bytes as a string of one character per byte, the form in which Node reads a header. */
export function toByteString(value: string | Uint8Array): string {
  if (typeof value !== 'string') {
    return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('latin1');
  }
  const ascii = Buffer.byteLength(value) === value.length;
  return ascii ? value : Buffer.from(value).toString('latin1');
}
