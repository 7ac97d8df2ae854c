import type { SrvRecord } from 'node:dns';
import { Resolver, lookup as systemLookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { isDialable, readSystemNames, type SystemNames, searchOrder } from './system.js';

export interface Query {
  readonly type: 'address' | 'srv';
  readonly name: string;
}

export interface Endpoint {
  readonly address: string;
  /** The name that has this address: the one asked for, or an SRV record's target. */
  readonly name: string;
  readonly srv?: Pick<SrvRecord, 'port' | 'priority' | 'weight'> | undefined;
}

export interface Answer {
  /** Never empty. */
  readonly endpoints: readonly Endpoint[];
  /** Milliseconds. */
  readonly ttl: number;
}

/** A name with more addresses than this is refused. */
export const MAX_ADDRESSES = 2000;
/** For answers that come without a TTL: the hosts file's, and SRV records, whose TTL Node drops. */
const ASSUMED_TTL_MS = 5000;
const DEADLINE_MS = 10_000;
const PARALLEL_TARGETS = 16;
const HOST_NAME = /^[\w-]+(\.[\w-]+)*$/;

const CAUSES: Readonly<Record<string, string>> = {
  ENOTFOUND: 'no such name',
  ENODATA: 'no such name',
  ESERVFAIL: 'the DNS server failed',
  EREFUSED: 'the DNS server refused the query',
  ECONNREFUSED: 'the DNS server cannot be reached',
  ETIMEOUT: 'the DNS server did not answer',
  ECANCELLED: 'the DNS server did not answer',
};

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? '';
const isAbsent = (error: unknown): boolean => ['ENOTFOUND', 'ENODATA'].includes(codeOf(error));
const failure = (code: string): Error => Object.assign(new Error(code), { code });

function checkSize(count: number): void {
  if (count > MAX_ADDRESSES)
    throw new Error(`${count} addresses are more than the limit of ${MAX_ADDRESSES}`);
}

function withoutTtl(name: string, addresses: readonly string[]): Answer {
  return { endpoints: addresses.map((address) => ({ address, name })), ttl: ASSUMED_TTL_MS };
}

/** One look-up of one name. Where a part of it gets no answer, that part of the last good set stands in. */
export class Lookup {
  // A resolver per look-up follows changes to the system's servers and holds no cache of its own.
  readonly #resolver = new Resolver({ timeout: 1000, tries: 2 });
  readonly #servers: readonly string[];
  readonly #previous: readonly Endpoint[];
  #cancelled = false;

  constructor(servers: readonly string[], previous: readonly Endpoint[] = []) {
    this.#servers = servers;
    this.#previous = previous;
  }

  /** Rejects with a message for an operator. */
  async run({ type, name }: Query): Promise<Answer> {
    const deadline = setTimeout(() => this.cancel(), DEADLINE_MS);
    try {
      if (this.#servers.length > 0) this.#resolver.setServers(this.#servers);
      const system = await readSystemNames();
      const answer = await (type === 'srv' ? this.#services(name, system) : this.#host(name, system));
      checkSize(answer.endpoints.length);
      return answer;
    } catch (error) {
      throw new Error(CAUSES[codeOf(error)] ?? (error as Error).message, { cause: error });
    } finally {
      clearTimeout(deadline);
    }
  }

  cancel(): void {
    this.#cancelled = true;
    this.#resolver.cancel();
  }

  async #host(asked: string, system: SystemNames): Promise<Answer> {
    const name = asked.replace(/\.$/, '');
    const listed = system.hosts.get(name);
    if (listed !== undefined) return withoutTtl(name, listed);
    try {
      return await this.#search(asked, system, (fullName) => this.#addresses(fullName, name));
    } catch (error) {
      if (this.#servers.length > 0 || !isAbsent(error)) throw error;
      // The system may have other sources: mDNS, a VPN's resolver, a hosts file in another place.
      const found = await systemLookup(asked, { all: true }).catch(() => []);
      const addresses = found.map(({ address }) => address).filter(isDialable);
      if (addresses.length === 0) throw error;
      return withoutTtl(name, addresses);
    }
  }

  /** Like the C library, goes on to the next domain after a denial or a server's error, but not after silence. */
  async #search<T>(name: string, system: SystemNames, ask: (fullName: string) => Promise<T>): Promise<T> {
    let cause: unknown;
    for (const fullName of searchOrder(name, system)) {
      if (this.#cancelled) throw failure('ECANCELLED');
      try {
        return await ask(fullName);
      } catch (error) {
        if (!isAbsent(error) && !['ESERVFAIL', 'EREFUSED'].includes(codeOf(error))) throw error;
        if (cause === undefined || isAbsent(cause)) cause = error;
      }
    }
    throw cause;
  }

  async #addresses(fullName: string, name: string): Promise<Answer> {
    const results = await Promise.allSettled([
      this.#resolver.resolve4(fullName, { ttl: true }),
      this.#resolver.resolve6(fullName, { ttl: true }),
    ]);
    const records = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
    const [error4, error6] = results.map((result) =>
      result.status === 'rejected' && !isAbsent(result.reason) ? (result.reason as Error) : undefined,
    );
    if (records.length === 0) throw error4 ?? error6 ?? failure('ENOTFOUND');

    const unanswered = error4 ? 4 : error6 && 6;
    const kept = unanswered ? this.#lastGood(name).filter((address) => isIP(address) === unanswered) : [];
    // Node gives a TTL for the first 256 records only.
    const seconds = Math.min(...records.map(({ ttl }) => ttl ?? Number.POSITIVE_INFINITY));
    const addresses = [...records.map(({ address }) => address), ...kept];
    return { endpoints: addresses.map((address) => ({ address, name })), ttl: seconds * 1000 };
  }

  async #services(name: string, system: SystemNames): Promise<Answer> {
    const all = await this.#search(name, system, (fullName) => this.#resolver.resolveSrv(fullName));
    // The target "." says that there is no service. A target also ends up in a Host header.
    const records = all.filter((record) => record.port !== 0 && HOST_NAME.test(record.name));
    checkSize(records.length);

    const targets = new Map<string, Answer>();
    const waiting = new Set(records.map((record) => record.name.toLowerCase())).values();
    let cause: unknown;
    const work = async (): Promise<void> => {
      for (const target of waiting) {
        try {
          targets.set(target, await this.#target(target, system));
        } catch (error) {
          if (!isAbsent(error)) cause = error;
          targets.set(target, withoutTtl(target, isAbsent(error) ? [] : this.#lastGood(target)));
        }
      }
    };
    await Promise.all(Array.from({ length: PARALLEL_TARGETS }, work));

    const endpoints = records.flatMap(({ name: target, port, priority, weight }) =>
      (targets.get(target.toLowerCase())?.endpoints ?? []).map((endpoint) => ({
        ...endpoint,
        srv: { port, priority, weight },
      })),
    );
    if (endpoints.length === 0) throw cause ?? new Error('no SRV target has an address');
    return { endpoints, ttl: Math.min(ASSUMED_TTL_MS, ...Array.from(targets.values(), ({ ttl }) => ttl)) };
  }

  /** A target is a full name, so the search domains play no part. */
  async #target(name: string, system: SystemNames): Promise<Answer> {
    const listed = isIP(name) ? [name] : system.hosts.get(name);
    if (listed !== undefined) return withoutTtl(name, listed);
    if (this.#cancelled) throw failure('ECANCELLED');
    return this.#addresses(name, name);
  }

  #lastGood(name: string): string[] {
    return [...new Set(this.#previous.filter((each) => each.name === name).map(({ address }) => address))];
  }
}
