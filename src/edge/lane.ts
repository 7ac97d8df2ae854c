import type { Balancer } from '../balancer/balancer.js';
import type { PoolConfig } from '../config/schema.js';
import { RequestRules } from './request-rules.js';
import { ResponseRules } from './response-rules.js';

/** A pool as the edge sees it: its balancer, and the rules made from its config. */
export interface Lane {
  readonly config: PoolConfig;
  readonly balancer: Balancer;
  readonly requestRules: RequestRules;
  readonly responseRules: ResponseRules;
  /** Keys are never logged, so neither is a path or a request id that serves as one. */
  readonly logsPath: boolean;
  readonly logsRequestId: boolean;
}

export function createLane(config: PoolConfig, balancer: Balancer): Lane {
  const { key } = config.hash;
  const idField = (config.headers.requestId || '').toLowerCase();
  return {
    config,
    balancer,
    requestRules: new RequestRules(config.headers),
    responseRules: new ResponseRules(config.headers),
    logsPath: !key.some((source) => source.type === 'path' || source.type === 'uri'),
    logsRequestId: !key.some((source) => source.type === 'header' && source.name === idField),
  };
}
