import { constants } from 'node:os';
import type { ConfigSource, RunningProxy } from './proxy.js';
import { withTunedV8 } from './v8-flags.js';

/** Under `npm start` one Ctrl-C arrives twice, from the terminal and from npm. */
const ECHO_MS = 100;

/** Runs a proxy as the job of this process: SIGHUP reloads it, SIGTERM or SIGINT ends it. */
export async function runProxy(source: ConfigSource, onReady?: (proxy: RunningProxy) => void): Promise<void> {
  let proxy: RunningProxy | undefined;
  let reloadWanted = false;
  let stoppingSince: number | undefined;

  process.on('SIGHUP', () => {
    if (proxy) proxy.reload();
    else reloadWanted = true;
  });
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => {
    const onSignal = (signal: NodeJS.Signals): void => {
      // Nothing is being served yet, so there is nothing to wait for.
      if (!proxy) process.exit(0);
      if (stoppingSince === undefined) {
        stoppingSince = performance.now();
        resolve(signal);
      } else if (signal !== 'SIGINT' || performance.now() - stoppingSince > ECHO_MS) {
        process.exit(128 + constants.signals[signal]);
      }
    };
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  });

  // Loading takes a moment, during which signals must already be handled.
  proxy = await withTunedV8(async () => (await import('./proxy.js')).startProxy(source));
  onReady?.(proxy);
  if (reloadWanted) proxy.reload();
  await proxy.stop(await stopSignal);
}
