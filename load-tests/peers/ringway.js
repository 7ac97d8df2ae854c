import { upstreamsOf } from '../lib/backends.js';
import { PATIENT, STICKY, startRingway } from '../lib/ringway.js';
import { packageVersion } from '../lib/server.js';

export const ringway = {
  name: 'ringway',
  pins: true,
  version: () => `${packageVersion('.')} (undici ${packageVersion('node_modules/undici')})`,
  start: (backends, { cpus, sticky, patient }) =>
    startRingway(
      { upstreams: upstreamsOf(backends), ...(sticky && { sticky: STICKY }), ...(patient && PATIENT) },
      { cpus },
    ),
};
