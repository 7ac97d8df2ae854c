// The entry point of a cluster worker. node:cluster ends it when the primary dies.
import { withTunedV8 } from './v8-flags.js';

// A terminal or a service manager signals the whole group. Only the primary acts on that.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

const { runWorker } = await withTunedV8(() => import('./worker.js'));
runWorker();
