export { BalancerError } from './balancer/errors.js';
export { ConfigError } from './config/load.js';
export {
  createDispatcher,
  type DispatcherOptions,
  type PoolDispatcher,
  type UpstreamStatus,
} from './library/dispatcher.js';
export type { PoolOptions } from './library/options.js';
export {
  createPlacement,
  type Key,
  type Placement,
  type PlacementMember,
  type PlacementOptions,
} from './library/placement.js';
