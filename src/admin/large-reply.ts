// Answers that run to megabytes. They stay in chunks, as even joining them would hold up traffic.
import { Readable } from 'node:stream';
import type { FastifyReply } from 'fastify';
import { inSlices } from '../scheduling/slices.js';

const CHUNK_LENGTH = 65_536;

export function sendChunks(reply: FastifyReply, type: string, chunks: readonly Buffer[]): FastifyReply {
  const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  return reply.type(type).header('content-length', length).send(Readable.from(chunks));
}

export async function sendJson(reply: FastifyReply, view: object): Promise<FastifyReply> {
  return sendChunks(reply, 'application/json; charset=utf-8', await inSlices(toChunks(jsonPieces(view))));
}

function* toChunks(pieces: Iterable<string>): Generator<void, Buffer[]> {
  const chunks: Buffer[] = [];
  let text = '';
  for (const piece of pieces) {
    text += piece;
    if (text.length < CHUNK_LENGTH) continue;
    chunks.push(Buffer.from(text));
    text = '';
    yield;
  }
  return [...chunks, Buffer.from(text)];
}

/** What `JSON.stringify` gives, in a piece for each pool and upstream. */
function* jsonPieces(value: object): Generator<string> {
  const [name, list] = Object.entries(value).find(([key]) => key === 'pools' || key === 'upstreams') ?? [];
  if (name === undefined || !Array.isArray(list)) {
    yield JSON.stringify(value);
    return;
  }
  const others = JSON.stringify({ ...value, [name]: undefined }).slice(1, -1);
  yield `{${others}${others && ','}"${name}":[`;
  for (const [index, item] of list.entries()) {
    if (index > 0) yield ',';
    yield* jsonPieces(item);
  }
  yield ']}';
}
