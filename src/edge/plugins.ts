// Loads the operator's Fastify plugins, and carries what their hooks did over to the proxied request.

import { validateHeaderName, validateHeaderValue } from 'node:http';
import type { FastifyInstance, FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import { ConfigError } from '../config/problem.js';
import type { PluginConfig } from '../config/resolved.js';
import { HOP_BY_HOP, without } from '../http/fields.js';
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

/** What the hooks of the plugins have changed for one request. */
export class PluginEdits {
  /** From `request.ringwayKey`, as a byte string. */
  readonly key: string | undefined;
  readonly #request: Edit;
  readonly #response: Edit;

  /** `sent` are the request's headers as they were before the hooks. Throws on what could not be sent. */
  constructor(request: FastifyRequest & { ringwayKey?: unknown }, reply: FastifyReply, sent: object) {
    this.key = keyOf(request.ringwayKey);
    const before = sent as Headers;
    const after: Headers = request.headers;
    const changed = Object.keys({ ...before, ...after }).filter((name) => before[name] !== after[name]);
    this.#request = editOf(changed, after, new Set());
    const added = reply.getHeaders();
    this.#response = editOf(Object.keys(added), added, ADDITIVE);
  }

  onRequest(fields: string[]): string[] {
    return apply(this.#request, fields);
  }

  onResponse(fields: string[]): string[] {
    return apply(this.#response, fields);
  }
}

interface Edit {
  readonly remove: ReadonlySet<string>;
  readonly add: readonly string[];
}

function editOf(names: readonly string[], headers: Headers, additive: ReadonlySet<string>): Edit {
  const editable = names.filter((name) => name[0] !== ':' && !FIXED.has(name.toLowerCase()));
  const add = editable.flatMap((name) =>
    [headers[name] ?? []].flat().flatMap((value) => {
      validateHeaderName(name);
      validateHeaderValue(name, String(value));
      return [name, String(value)];
    }),
  );
  return {
    remove: new Set(editable.map((name) => name.toLowerCase()).filter((name) => !additive.has(name))),
    add,
  };
}

function apply({ remove, add }: Edit, fields: string[]): string[] {
  return remove.size === 0 && add.length === 0 ? fields : [...without(fields, remove), ...add];
}

/** A number is placed like the same number in a header. */
function keyOf(key: unknown): string | undefined {
  if (key === undefined || key === null) return undefined;
  if (typeof key === 'bigint' || Number.isFinite(key)) return String(key);
  if (typeof key === 'string' || key instanceof Uint8Array) return toByteString(key) || undefined;
  throw new TypeError('request.ringwayKey must be a string, a number or bytes');
}
