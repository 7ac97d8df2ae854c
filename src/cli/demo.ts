import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { ConfigFile } from '../config/watch.js';
import { tryPort } from '../runtime/ports.js';
import { runProxy } from '../runtime/run.js';
import type { Command } from './command.js';
import { CRASH_SECONDS, type DemoBackend, startDemoBackend } from './demo-backend.js';

const HOST = '127.0.0.1';
// Each is named after the colour that the status page gives to its place in the list.
const BACKENDS = ['blue', 'teal', 'violet', 'amber'];
// The ring gives each of these users a different backend.
const USERS = ['alice', 'bob', 'dave', 'ivan'];

const help = `Usage: ringway demo

Runs Ringway in front of ${BACKENDS.length} built-in backends, all on loopback, and prints things to try.
It uses ports 8080 and 9901, or free ones when those are taken. Ctrl-C stops it.`;

function configText(port: number, adminPort: number, backends: DemoBackend[]): string {
  return `# Save this file and the change applies. Try a weight, drain: true, or one upstream fewer.
listen: ${HOST}:${port}
admin:
  listen: ${HOST}:${adminPort}
log:
  access: false # true logs each request with its backend and the reason
hash:
  key:
    - header: x-user-id
healthCheck:
  path: /healthz
  interval: 1s
  timeout: 500ms
upstreams:
${backends.map(({ id, url }) => `  - { id: ${id}, url: "${url}", weight: 1, drain: false }`).join('\n')}
`;
}

function tour(url: string, adminUrl: string, file: string): string {
  return `
Ringway is on ${url}, in front of ${BACKENDS.join(', ')}.

Each user sticks to one backend (run it twice):
  for user in ${USERS.join(' ')}; do curl -s -H "x-user-id: $user" ${url}/; done

Crash alice's backend. She fails over, and is back on it in about ${CRASH_SECONDS} seconds:
  curl -s -X POST -H 'x-user-id: alice' ${url}/crash
  curl -s -H 'x-user-id: alice' ${url}/

See what was counted:
  curl -s ${adminUrl}/metrics | grep '^ringway_requests_total'

Status page:    ${adminUrl}/
Edit it live:   ${file}

Ctrl-C stops the demo.

`;
}

/** The usual port if it is free, else 0 for any. */
const portOrAny = (port: number): Promise<number> => tryPort({ host: HOST, port }).catch(() => 0);

export const command: Command = {
  help,
  async run(args) {
    parseArgs({ args });
    const backends = await Promise.all(BACKENDS.map(startDemoBackend));
    try {
      const text = configText(await portOrAny(8080), await portOrAny(9901), backends);
      const folder = mkdtempSync(join(tmpdir(), 'ringway-demo-'));
      process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
      const file = join(folder, 'ringway.yaml');
      writeFileSync(file, text);
      await runProxy(new ConfigFile(file), ({ address, adminAddress }) => {
        // SIGHUP from a terminal means that it has closed, and a demo must not linger.
        if (process.stdout.isTTY) process.once('SIGHUP', () => process.exit(0));
        process.stdout.write(
          tour(`http://${HOST}:${address.port}`, `http://${HOST}:${adminAddress.port}`, file),
        );
      });
    } finally {
      for (const backend of backends) backend.close();
    }
    return 0;
  },
};
