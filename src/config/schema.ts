export type { Address, Config, KeySource, PoolConfig, UpstreamConfig } from './resolved.js';
