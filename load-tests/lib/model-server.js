// A simulated server of a language model. It computes nothing, and waits as a real one would at ten times the speed.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { sum } from './numbers.js';
import { pause } from './wait.js';

export const CHARACTERS_A_TOKEN = 4;
const CACHE_TOKENS = 50_000;
const SLOTS = 12;
const READ_MS_A_TOKEN = 0.02;
const WRITE_MS_A_TOKEN = 2;

/** Keeps whole messages, each under the conversation that led to it, and drops the least recently used. */
class PrefixCache {
  #entries = new Map();
  #tokens = 0;

  /** Stores the messages, and gives how many of their tokens were there already. */
  use(messages) {
    let prefix = '';
    const blocks = messages.map(({ content }) => {
      // A message's first word names it.
      prefix += content.slice(0, content.indexOf(' ') + 1);
      return { prefix, tokens: content.length / CHARACTERS_A_TOKEN };
    });
    let cached = 0;
    // From the end, so that a conversation's opening is the last of it to go.
    for (const { prefix, tokens } of blocks.reverse()) {
      if (this.#entries.delete(prefix)) cached += tokens;
      else this.#tokens += tokens;
      this.#entries.set(prefix, tokens);
    }
    for (const [oldest, tokens] of this.#entries) {
      if (this.#tokens <= CACHE_TOKENS) break;
      this.#entries.delete(oldest);
      this.#tokens -= tokens;
    }
    return cached;
  }
}

/** The request brings the `answer` that the model is to give. The headers go out with the first token. */
export async function startModelServer(id) {
  const cache = new PrefixCache();
  const waiting = [];
  let freeSlots = SLOTS;
  let readingUntil = 0;

  const complete = async (request, response) => {
    if (request.method === 'GET') return response.end(id);
    const { messages, answer } = await json(request);
    if (freeSlots > 0) freeSlots--;
    else await new Promise((resolve) => waiting.push(resolve));
    const tokens = sum(messages.map(({ content }) => content.length)) / CHARACTERS_A_TOKEN;
    const cached = cache.use(messages);
    // Prompts are read one after another, and answers are written side by side.
    readingUntil = Math.max(readingUntil, performance.now()) + (tokens - cached) * READ_MS_A_TOKEN;
    await pause(Math.max(0, readingUntil - performance.now()) / 1000);
    response.write(' ');
    await pause(((answer.length / CHARACTERS_A_TOKEN) * WRITE_MS_A_TOKEN) / 1000);
    cache.use([...messages, { content: answer }]);
    response.end(JSON.stringify({ id, tokens, cached }));
    if (waiting.length > 0) waiting.shift()();
    else freeSlots++;
  };
  const server = createServer({ keepAliveTimeout: 120_000 }, (request, response) =>
    complete(request, response).catch(() => response.destroy()),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    id,
    upstream: { id, url: `http://127.0.0.1:${server.address().port}` },
    close: () => server.close().closeAllConnections(),
  };
}
