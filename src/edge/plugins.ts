// Loads the operator's Fastify plugins, and carries what their hooks did over to the proxied request.

import { type IncomingMessage, validateHeaderName, validateHeaderValue } from 'node:http';
import type { FastifyInstance, FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import { ConfigError } from '../config/problem.js';
import type { PluginConfig } from '../config/resolved.js';
import { HOP_BY_HOP, pairsOf } from '../http/fields.js';
import { toByteString } from '../placement/bytes.js';

/** Registers a plugin in `scope` itself, as `fastify-plugin` would. Rejects with a `ConfigError` that names it. */
export async function registerPlugin(scope: FastifyInstance, { name, url }: PluginConfig): Promise<void> {
  try {
    const { default: exported } = (await import(url)) as { default?: unknown };
    // A CommonJS module that was compiled from an ES module has its default one level down.
    const plugin = (exported as { default?: unknown } | undefined)?.default ?? exported;
    if (typeof plugin !== 'function') throw new Error('its default export is not a function');
    await scope.register(
      Object.assign(plugin as FastifyPluginCallback, { [Symbol.for('skip-override')]: true }),
    );
  } catch (error) {
    throw new ConfigError([
      `plugins: cannot load ${name}: ${error instanceof Error ? error.message : String(error)}`,
    ]);
  }
}

/** The connection, the framing and the route are settled before any plugin runs. */
const FIXED = new Set([...HOP_BY_HOP, 'content-length', 'expect', 'host', 'trailer']);
/** Lists, to which a plugin adds without replacing what the backend says. */
const ADDITIVE = new Set(['set-cookie', 'vary', 'link']);

type Headers = Record<string, unknown>;

/** A request's headers as plugins see them, with a record of which they have written or deleted. */
export class WatchedHeaders {
  /** Writing a value that the client sent too still counts: the header is then the plugin's word. */
  readonly written = new Set<string>();
  readonly sent: Headers;

  constructor(raw: IncomingMessage) {
    this.sent = { ...raw.headers };
    // Of some repeated fields, such as Authorization, Node shows only the first. No other may pass unseen.
    const seen = new Set<string>();
    for (const [name, value] of pairsOf(raw.rawHeaders)) {
      const lowerCase = name.toLowerCase();
      if (seen.has(lowerCase) && !String(this.sent[lowerCase]).includes(value)) this.written.add(lowerCase);
      seen.add(lowerCase);
    }
    const note = (name: string | symbol): unknown => typeof name !== 'string' || this.written.add(name);
    const value = new Proxy(raw.headers, {
      set: (target, name, given) => Boolean(note(name)) && Reflect.set(target, name, given),
      deleteProperty: (target, name) => Boolean(note(name)) && Reflect.deleteProperty(target, name),
    });
    Object.defineProperty(raw, 'headers', { value, writable: true, configurable: true });
  }
}

/** What the hooks of the plugins have changed for one request. */
export class PluginEdits {
  /** From `request.ringwayKey`, as a byte string. */
  readonly key: string | undefined;
  readonly #request: Edit;
  readonly #response: Edit;

  /** Throws on what could not be sent. */
  constructor(
    request: FastifyRequest & { ringwayKey?: unknown },
    reply: FastifyReply,
    { written, sent }: WatchedHeaders,
  ) {
    this.key = keyOf(request.ringwayKey);
    const now: Headers = request.headers;
    // Assigning to `request.headers` as a whole goes past the record.
    const changed = Object.keys({ ...sent, ...now }).filter((name) => sent[name] !== now[name]);
    this.#request = editOf([...new Set([...written, ...changed])], now, new Set());
    const added = reply.getHeaders();
    this.#response = editOf(Object.keys(added), added, ADDITIVE);
  }

  onRequest(fields: string[]): string[] {
    return apply(this.#request, fields);
  }

  /** A trailer cannot say what a plugin has overruled in the head. */
  onTrailers(trailers: [string, string][]): [string, string][] {
    return trailers.filter(([name]) => !this.#request.remove.has(fold(name)));
  }

  onResponse(fields: string[]): string[] {
    return apply(this.#response, fields);
  }
}

interface Edit {
  readonly remove: ReadonlySet<string>;
  readonly add: readonly string[];
}

/** CGI and its heirs read an underscore as a hyphen, so a client's `X_User` would pass for a plugin's `X-User`. */
const fold = (name: string): string => name.toLowerCase().replaceAll('_', '-');

function editOf(names: readonly string[], headers: Headers, additive: ReadonlySet<string>): Edit {
  const editable = names.filter((name) => name[0] !== ':' && !FIXED.has(fold(name)));
  const add = editable.flatMap((name) =>
    [headers[name] ?? []].flat().flatMap((given) => {
      // What Node read is Latin-1 and goes back as it came. Text that cannot be that is sent as UTF-8.
      const value = /[\u0100-\uffff]/.test(String(given)) ? toByteString(String(given)) : String(given);
      validateHeaderName(name);
      validateHeaderValue(name, value);
      return [name, value];
    }),
  );
  return { remove: new Set(editable.map(fold).filter((name) => !additive.has(name))), add };
}

function apply({ remove, add }: Edit, fields: string[]): string[] {
  if (remove.size === 0 && add.length === 0) return fields;
  return [
    ...pairsOf(fields)
      .filter(([name]) => !remove.has(fold(name)))
      .flat(),
    ...add,
  ];
}

/** A number is placed like the same number in a header. */
function keyOf(key: unknown): string | undefined {
  if (key === undefined || key === null) return undefined;
  if (typeof key === 'bigint' || Number.isFinite(key)) return String(key);
  if (typeof key === 'string' || key instanceof Uint8Array) return toByteString(key) || undefined;
  throw new TypeError('request.ringwayKey must be a string, a number or bytes');
}
