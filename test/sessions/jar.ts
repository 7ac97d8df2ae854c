import { type SendOptions, send } from '../support/http.js';

/** Keeps cookies as a browser does: one for each name and path, sent where the path matches, longest first. */
export class Jar {
  readonly #cookies = new Map<string, { path: string; pair: string }>();

  keep(line: string) {
    const [pair = '', path = '/'] = [line.split(';')[0], /Path=([^;]*)/.exec(line)?.[1]];
    const slot = `${pair.split('=')[0]} ${path}`;
    if (/Max-Age=0/.test(line)) this.#cookies.delete(slot);
    else this.#cookies.set(slot, { path, pair });
  }

  async visit(url: string, options: SendOptions = {}) {
    const cookie = [...this.#cookies.values()]
      .filter(({ path }) => new URL(url).pathname.startsWith(path))
      .sort((a, b) => b.path.length - a.path.length)
      .map(({ pair }) => pair);
    const answer = await send(url, {
      ...options,
      headers: { cookie: cookie.join('; '), ...options.headers },
    });
    for (const line of answer.headers['set-cookie'] ?? []) this.keep(line);
    return answer;
  }
}
