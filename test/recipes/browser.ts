import { CookieJar } from 'tough-cookie';
import { type Answer, type SendOptions, send } from '../support/http.js';

/** A client that keeps cookies by a browser's rules. Given a name, it keeps that cookie alone. */
export class Browser {
  readonly #jar = new CookieJar();
  readonly #only: string | undefined;

  constructor(only?: string) {
    this.#only = only;
  }

  async send(url: string, options: SendOptions = {}): Promise<Answer> {
    const cookie = this.#jar.getCookieStringSync(url);
    const answer = await send(url, {
      ...options,
      headers: { ...options.headers, ...(cookie && { cookie }) },
    });
    for (const line of answer.headers['set-cookie'] ?? []) {
      if (this.#only === undefined || line.startsWith(`${this.#only}=`)) this.#jar.setCookieSync(line, url);
    }
    return answer;
  }
}
