import type { Agent } from 'node:http';
import type { Answer } from '../support/http.js';
import { BY_KEY, keepAlive, sendKey } from '../support/traffic.js';

export const SECRET = 'a secret for tests only';
export const STICKY = { ...BY_KEY, sticky: { secret: SECRET } };

/** The `name=value` of the pin that an answer sets. */
export function pinOf({ headers }: Pick<Answer, 'headers'>): string | undefined {
  return headers['set-cookie']?.find((cookie) => cookie.startsWith('route='))?.split(';')[0];
}

/** A client that keeps its pin, as a browser does. */
export class Session {
  readonly key: string;
  pin: string | undefined;

  constructor(key: string) {
    this.key = key;
  }

  async visit(url: string, agent?: Agent): Promise<Answer> {
    const headers = this.pin ? { cookie: `a=1; ${this.pin}; z=2` } : {};
    const answer = await sendKey(url, this.key, { headers, agent });
    this.pin = pinOf(answer) ?? this.pin;
    return answer;
  }
}

/** The id of the backend that serves each session. */
export function visitAll(url: string, sessions: Session[]): Promise<string[]> {
  const agent = keepAlive();
  return Promise.all(sessions.map(async (session) => (await session.visit(url, agent)).text));
}
