import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Agent, request } from 'undici';
import { Child, findProgram, projectFile, tempDir } from './processes.js';
import { until } from './wait.js';

const certificateFile = (name) => projectFile(`test/support/certificates/${name}`);

/** The P-256 certificate that every peer serves, and its authority. */
export const CERTIFICATE = { cert: certificateFile('loopback.pem'), key: certificateFile('loopback.key') };
export const AUTHORITY = readFileSync(certificateFile('ca.pem'));

const dispatcher = new Agent({ connect: { ca: AUTHORITY } });

/** Starts a server and waits until `/healthz` answers on `port`, over HTTPS with `options.tls`. */
export async function startServer(argv, port, options) {
  const child = new Child(argv, options);
  const url = `${options.tls ? 'https' : 'http'}://127.0.0.1:${port}`;
  await until(`${child.name} to answer`, async () => {
    child.assertAlive();
    try {
      const { statusCode, body } = await request(`${url}/healthz`, {
        dispatcher,
        reset: true,
        headersTimeout: 5000,
      });
      await body.dump();
      return statusCode === 200;
    } catch {
      return false;
    }
  });
  return { url, child };
}

export function configFile(name, text, directory = tempDir()) {
  const file = join(directory, name);
  writeFileSync(file, text);
  return file;
}

/** Undefined when the program is not installed. */
export function programVersion(name, flag) {
  const program = findProgram(name);
  if (!program) return undefined;
  const { stdout, stderr } = spawnSync(program, [flag], { encoding: 'utf8', timeout: 30_000 });
  return /\d+\.\d+\.\d+/.exec(stdout + stderr)?.[0] ?? 'of unknown version';
}

export function packageVersion(directory) {
  return JSON.parse(readFileSync(projectFile(`${directory}/package.json`), 'utf8')).version;
}
