import { PATIENT, STICKY, startRingway } from '../lib/ringway.js';
import { CERTIFICATE, packageVersion } from '../lib/server.js';

export const ringway = {
  name: 'ringway',
  pins: true,
  reloads: true,
  version: () => `${packageVersion('.')} (undici ${packageVersion('node_modules/undici')})`,
  async start(backends, { cpus, sticky, patient, tls, rooms }) {
    const configOf = (members) => ({
      upstreams: members.map(({ upstream, drain }) => ({ ...upstream, drain })),
      ...(sticky && { sticky: STICKY }),
      ...(patient && PATIENT),
      ...(tls && { tls: CERTIFICATE }),
      ...(rooms && { hold: true }),
    });
    const proxy = await startRingway(configOf(backends), { cpus });
    return { ...proxy, change: (members) => proxy.reload(configOf(members)) };
  },
};
