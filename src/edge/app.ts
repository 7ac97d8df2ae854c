// The Fastify app that every request passes through, with the operator's plugins.

import { type IncomingMessage, METHODS, type ServerResponse } from 'node:http';
import { parse as parseQuery } from 'node:querystring';
import Fastify, {
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  type HTTPMethods,
  LogController,
} from 'fastify';
import type { Logger } from 'pino';
import { ConfigError } from '../config/problem.js';
import type { PluginConfig } from '../config/resolved.js';
import { plainAddress } from '../http/addresses.js';
import { FORWARDING_FIELDS } from '../http/forwarding.js';
import { pathOf } from '../http/target.js';
import type { BodyLimits } from '../upstream/request-body.js';
import { RequestBody } from '../upstream/request-body.js';
import { PluginEdits, registerPlugin, WatchedHeaders } from './plugins.js';
import type { RequestHead } from './request-head.js';
import { KNOWN_METHODS, STAND_IN_METHOD } from './request-line.js';
import type { ResponseWriter } from './response.js';

/** What the app needs of a request. It calls exactly one of the three methods. */
export interface AppRequest {
  readonly head: RequestHead;
  readonly incoming: {
    readonly raw: object;
    readonly rawResponse: object;
    readonly writer: ResponseWriter;
    readonly connection: { readonly unnamed: boolean };
    readonly expectsContinue: boolean;
  };
  /** It goes on to a backend. */
  proceed(edits: PluginEdits | undefined): void;
  /** A plugin has answered it. */
  finish(status: number, error: string): void;
  /** The body for a plugin's own route has broken a limit. */
  onError(error: Error): void;
}

export interface AppOptions {
  readonly plugins: readonly PluginConfig[];
  readonly log: Logger;
  /** Whether an address is that of a trusted proxy, for `request.ip`. */
  trusts(address: string): boolean;
}

const REQUEST = Symbol('ringway request');
const FAILED = Symbol('plugin failed');
const HEADERS = Symbol('watched headers');
const LIMITS = Symbol('limits');
type Raw = IncomingMessage & {
  [REQUEST]: AppRequest;
  [FAILED]?: true;
  [HEADERS]: WatchedHeaders;
  [LIMITS]: BodyLimits;
};

/** Fastify's router refuses targets that a backend may accept, so it is shown this one for all that are proxied. */
const PROXIED = '/(proxied)';

export class App {
  readonly #fastify: FastifyInstance;
  readonly #hasPlugins: boolean;

  private constructor({ plugins, log, trusts }: AppOptions) {
    this.#hasPlugins = plugins.length > 0;
    this.#fastify = Fastify({
      rewriteUrl: (raw) => (this.#hasPlugins ? this.#pathToRoute(raw as Raw) : PROXIED),
      requestIdHeader: false,
      // Past this length the router would answer 414 for a target that is not even a plugin's.
      routerOptions: { maxParamLength: Number.MAX_SAFE_INTEGER },
      ...(this.#hasPlugins
        ? {
            loggerInstance: log as FastifyInstance['log'],
            logController: new LogController({ disableRequestLogging: true }),
            trustProxy: (address: string) => trusts(plainAddress(address)),
          }
        : { genReqId: () => '' }),
    });
    for (const method of METHODS) {
      if (!this.#fastify.supportedMethods.includes(method))
        this.#fastify.addHttpMethod(method, { hasBody: true });
    }
  }

  /** Rejects with a `ConfigError` that names a plugin which cannot be loaded. */
  static async create(options: AppOptions): Promise<App> {
    const app = new App(options);
    if (app.#hasPlugins) await addPlugins(app.#fastify, options.plugins);
    else app.#fastify.all(PROXIED, { onRequest: passOn }, () => {});
    try {
      await app.#fastify.ready();
    } catch (error) {
      const names = options.plugins.map(({ name }) => name).join(', ');
      throw new ConfigError(`plugins: an onReady hook of ${names} failed: ${(error as Error).message}`);
    }
    return app;
  }

  handle(request: AppRequest, limits: BodyLimits): void {
    const raw = request.incoming.raw as Raw;
    const response = request.incoming.rawResponse as ServerResponse;
    raw[REQUEST] = request;
    if (this.#hasPlugins) {
      // A plugin must judge the very target and host that the backend gets, also when the client sent a full URL.
      if (raw.url !== request.head.target) raw.headers.host = request.head.host;
      raw.url = request.head.target;
      // Fastify would go by the balancer's address, and believe these.
      if (request.incoming.connection.unnamed) for (const name of FORWARDING_FIELDS) delete raw.headers[name];
      raw[HEADERS] = new WatchedHeaders(raw);
      raw[LIMITS] = limits;
      // Ahead of Node's own listener, which starts on a pipelined request.
      response.prependOnceListener('finish', () =>
        request.finish(response.statusCode, raw[FAILED] ? 'RINGWAY_PLUGIN' : ''),
      );
    }
    // Fastify routes only the methods that Node knows. The first hook puts the real one back.
    if (!KNOWN_METHODS.has(request.head.method)) raw.method = STAND_IN_METHOD;
    this.#fastify.routing(raw, response);
  }

  /** Runs the plugins' `onClose` hooks. */
  close(): Promise<void> {
    return this.#fastify.close();
  }

  #pathToRoute(raw: Raw): string {
    const { method, target: url } = raw[REQUEST].head;
    const { headers } = raw;
    const version = headers['accept-version'];
    const constraints = { host: headers.host ?? '', ...(typeof version === 'string' && { version }) };
    const found =
      KNOWN_METHODS.has(method) &&
      url.startsWith('/') &&
      isDecodable(pathOf(url)) &&
      this.#fastify.findRoute({ method: method as HTTPMethods, url, constraints });
    return found ? url : PROXIED;
  }
}

function isDecodable(path: string): boolean {
  try {
    decodeURI(path);
    return true;
  } catch {
    return false;
  }
}

/** Without plugins, nothing after the first hook has any work to do. */
function passOn(request: FastifyRequest, reply: FastifyReply, _done: () => void): void {
  reply.hijack();
  (request.raw as Raw)[REQUEST].proceed(undefined);
}

async function addPlugins(root: FastifyInstance, plugins: readonly PluginConfig[]): Promise<void> {
  const isProxied = (request: FastifyRequest): boolean => request.routeOptions.url === PROXIED;
  const original = (request: FastifyRequest): AppRequest => (request.raw as Raw)[REQUEST];
  root.decorateRequest('ringwayKey', undefined);
  root.setErrorHandler(onPluginError);
  root.addHook('onRequest', (request, _reply, done) => {
    if (isProxied(request)) {
      const { method, target } = original(request).head;
      request.raw.method = method;
      request.raw.url = target;
      request.query = parseQuery(target.slice(pathOf(target).length + 1));
    }
    done();
  });
  root.addHook('preParsing', (request, reply, payload, done) => {
    const own = original(request);
    if (isProxied(request) || own.head.bodyLength === 0) return done();
    if (own.incoming.expectsContinue) own.incoming.writer.interim(100, 'Continue', []);
    const body = new RequestBody(payload, false, (request.raw as Raw)[LIMITS], (error) => {
      reply.hijack();
      body.release();
      own.onError(error);
    });
    reply.raw.once('close', () => body.release());
    done(null, body.open());
  });
  // A proxied body must stream, and Fastify parses none for GET. So the request is a GET for that one step.
  const preParsing = (
    request: FastifyRequest,
    _reply: FastifyReply,
    _payload: unknown,
    done: () => void,
  ): void => {
    request.raw.method = 'GET';
    done();
  };
  root.addHook('preValidation', (request, _reply, done) => {
    request.raw.method = original(request).head.method;
    done();
  });

  // One scope for all, so that their hooks reach the proxied route and they can set an error handler of their own.
  await root.register(async (scope) => {
    for (const plugin of plugins) await registerPlugin(scope, plugin);
    scope.all(PROXIED, { preParsing }, (request, reply) => {
      const edits = new PluginEdits(request, reply, (request.raw as Raw)[HEADERS]);
      reply.hijack();
      original(request).proceed(edits);
    });
  });
}

/** An error with a 4xx status is a plugin's answer. Any other is a fault, whose message is for the log alone. */
function onPluginError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const status = error?.statusCode ?? reply.statusCode;
  if (status >= 400 && status < 500) {
    reply.code(status).send(error);
    return;
  }
  (request.raw as Raw)[FAILED] = true;
  request.log.error({ error: error instanceof Error ? error.stack : typeof error }, 'plugin failed');
  // One of them may be what failed.
  for (const [name, value] of Object.entries(reply.getHeaders()))
    if (/[^\t -~]/.test(name + value)) reply.removeHeader(name);
  reply.code(status >= 500 && status < 600 ? status : 500).headers({ 'cache-control': 'no-store' });
  reply.type('text/plain; charset=utf-8').send('Internal error: a plugin failed\n');
}
