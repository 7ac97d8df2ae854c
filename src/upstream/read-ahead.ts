// Reads a request's body before its backend is chosen, for the key sources that look into it.
import { JsonDocument } from '../balancer/body-keys.js';
import { fieldValue } from '../http/fields.js';
import { RequestBody } from './request-body.js';

/** All the bodies that a process holds for this. Past it, a request goes by its next key source. */
const TOTAL_BYTES = 64 * 1024 * 1024;
/** Each chunk is an object of its own, which can weigh far more than its bytes. */
const CHUNK_BYTES = 512;
const MAX_CHUNKS = 16_384;
/** A client may be waiting for an answer before it sends the rest. */
const SILENCE_MS = 2000;
/** Blanks and the bytes of a byte-order mark. */
const LEADING = [0x20, 0x09, 0x0a, 0x0d, 0xef, 0xbb, 0xbf];

let heldBytes = 0;

/** The body as JSON, unless it is larger than `limit`, compressed, slow or something else. It is still sent whole. */
export async function readJsonAhead(
  body: unknown,
  fields: readonly string[],
  limit: number,
  onStart: (() => void) | undefined,
): Promise<JsonDocument | undefined> {
  const encoding = fieldValue(fields, 'content-encoding') ?? 'identity';
  if (!/^identity$/i.test(encoding) || Number(fieldValue(fields, 'content-length')) > limit) return undefined;
  if (body instanceof RequestBody) {
    onStart?.();
    const bytes = await readStream(body, limit);
    return bytes && new JsonDocument(bytes);
  }
  const bytes = typeof body === 'string' ? Buffer.from(body) : body;
  return bytes instanceof Uint8Array && bytes.length <= limit ? new JsonDocument(bytes) : undefined;
}

async function readStream(body: RequestBody, limit: number): Promise<Buffer | undefined> {
  let size = 0;
  let count = 0;
  let first: number | undefined;
  const silence = setTimeout(() => body.stopReadingAhead(), SILENCE_MS);
  const wantsMore = (chunk: Buffer): boolean => {
    silence.refresh();
    size += chunk.length;
    count++;
    heldBytes += chunk.length + CHUNK_BYTES;
    // Clients often state the wrong type, so the first character decides.
    first ??= chunk.find((byte) => !LEADING.includes(byte));
    return (
      size <= limit &&
      count <= MAX_CHUNKS &&
      heldBytes <= TOTAL_BYTES &&
      (first === undefined || '{['.includes(String.fromCharCode(first)))
    );
  };
  const chunks = await body.readAhead(wantsMore, () => {
    heldBytes -= size + count * CHUNK_BYTES;
  });
  clearTimeout(silence);
  return chunks && Buffer.concat(chunks);
}
