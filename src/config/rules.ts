// Rules that span the pools and listeners of a config.
import type { Findings } from './findings.js';
import { checkBlocks, checkUpstreams } from './pool-rules.js';
import type { PoolOptions } from './pool-schema.js';
import { formatPath, type Path } from './problem.js';
import { defaultRouteName, listOf } from './resolve.js';
import { type ConfigOptions, DEFAULT_POOL } from './schema.js';
import type { Draft } from './validate.js';

/** Eight times what 1,000 backends need at the default. */
const MAX_POINTS = 2 ** 23;
const ANY_HOST = [undefined, '0.0.0.0', '::'];

export function checkConfig(options: Draft<ConfigOptions>, findings: Findings): void {
  const routes = options.routes ?? [];
  if (
    !options.upstreams &&
    routes.length === 0 &&
    !['upstreams', 'routes'].some((n) => findings.isFaulty([n]))
  ) {
    findings.refuse(['upstreams'], 'is required: list at least one backend, such as http://10.0.0.1:3000');
  }
  checkListeners(options, findings);
  checkRoutes(options, findings);
  const pools: [Draft<PoolOptions>, Path][] = [[options, []]];
  for (const [index, route] of routes.entries()) {
    const at = ['routes', index];
    const inherited = findings.isFaulty([...at, 'hash']) ? undefined : options.hash;
    if (route) pools.push([{ ...route, hash: route.hash ?? inherited }, at]);
  }
  checkBlocks(options, [], findings);
  for (const [index, route] of routes.entries()) checkBlocks(route ?? {}, ['routes', index], findings);
  checkPoints(pools, findings);
}

export function checkPool(options: Draft<PoolOptions>, findings: Findings): void {
  checkBlocks(options, [], findings);
  checkPoints([[options, []]], findings);
}

function checkPoints(pools: [Draft<PoolOptions>, Path][], findings: Findings): void {
  let total = 0;
  for (const [pool, at] of pools) {
    const before = total;
    total += checkUpstreams(pool, at, findings);
    if (total > MAX_POINTS && before <= MAX_POINTS) {
      const advice = pool.hash?.algorithm === 'ketama' ? 'the weights' : 'hash.virtualNodes';
      findings.refuse(
        [...at, 'upstreams'],
        `too many ring points: ${total}, above the limit of ${MAX_POINTS} for all pools; lower ${advice}`,
      );
    }
  }
}

function checkListeners({ listen, admin }: Draft<ConfigOptions>, findings: Findings): void {
  if (!listen?.port || listen.port !== admin?.listen?.port) return;
  const hosts = [listen.host, admin.listen.host];
  if (hosts[0] === hosts[1] || hosts.some((host) => ANY_HOST.includes(host))) {
    findings.refuse(['listen'], `port ${listen.port} is in use by admin.listen; each needs its own`);
  }
}

function checkRoutes({ routes = [], upstreams }: Draft<ConfigOptions>, findings: Findings): void {
  const names = new Map<string, string>(upstreams ? [[DEFAULT_POOL, 'the top-level pool']] : []);
  const matches = new Map<string, string>(upstreams ? [['', 'the top-level upstreams']] : []);
  for (const [index, route] of routes.entries()) {
    const at = ['routes', index];
    if (!route || ['name', 'host', 'path'].some((name) => findings.isFaulty([...at, name]))) continue;
    const hosts = listOf(route.host).filter((host) => host !== undefined);
    const claims = [...new Set(hosts.length > 0 ? hosts : [''])].map((host) => host + (route.path ?? ''));
    const taken = claims.find((claim) => matches.has(claim));
    const name = route.name ?? defaultRouteName(hosts, route.path ?? '');
    if (taken !== undefined) {
      findings.refuse(at, `duplicate route: the same host and path as ${matches.get(taken)}`);
    }
    if (names.has(name) && (route.name !== undefined || taken === undefined)) {
      findings.add({
        path: [...at, 'name'],
        message: `duplicate name: ${names.get(name)} has it too`,
        got: route.name,
      });
    }
    if (route.stripPrefix && !route.path) findings.refuse([...at, 'stripPrefix'], 'needs a path to strip');
    names.set(name, formatPath(at));
    for (const claim of claims) matches.set(claim, formatPath(at));
  }
}
