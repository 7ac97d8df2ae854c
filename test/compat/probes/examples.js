// The release's example configs still pass `check`, and place keys as they did.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { mapValues, numbered } from '../rig.js';

const SECRET = 'a-value-long-enough-for-a-secret';
const env = { STICKY_SECRET: SECRET, ADMIN_TOKEN: SECRET, POD_NAMESPACE: 'shop' };
const PEMS = {
  'fullchain.pem': 'loopback.pem',
  'key.pem': 'loopback.key',
  'internal-ca.pem': 'ca.pem',
  'client.pem': 'client.pem',
  'client.key': 'client.key',
};

/** The text of every example, by where the release shows it. */
export function capture({ checkout }) {
  const read = (file) => readFileSync(join(checkout, file), 'utf8');
  const filesIn = (dir, ending) =>
    readdirSync(join(checkout, dir))
      .filter((name) => name.endsWith(ending))
      .map((name) => `${dir}/${name}`);
  const blocksOf = (page) =>
    [...read(page).matchAll(/^( *)```yaml\n([\s\S]*?)^\1```/gm)].map((match, index) => [
      `${page} #${index + 1}`,
      match[2],
    ]);
  return Object.fromEntries([
    ...[...filesIn('config', '.yaml'), 'docker/ringway/ringway.yaml'].map((file) => [file, read(file)]),
    ['docker/kubernetes/config.yaml', parse(read('docker/kubernetes/config.yaml')).data['ringway.yaml']],
    ...['README.md', ...filesIn('docs', '.md')].flatMap(blocksOf),
  ]);
}

export async function observe(rig, examples) {
  for (const [name, source] of Object.entries(PEMS)) {
    rig.write(readFileSync(new URL(`../../support/certificates/${source}`, import.meta.url), 'utf8'), name);
  }
  const servers = await rig.dns(['192.0.2.1', '192.0.2.2', '192.0.2.3']);
  const input = numbered('user-', 24).join('\n');

  return mapValues(examples, async (text) => {
    let file = rig.write(text);
    const { code, stderr } = await rig.run(['check', '--config', file], { env });
    if (code !== 0) return { check: stderr };

    const config = parse(text, { merge: true });
    // The examples of other features share one plain pool, and placing it again would only cost time.
    if (!/hash:|routes:|resolve:|id:/.test(text)) return { check: 'ok' };
    if (text.includes('resolve:'))
      file = rig.write({ ...config, discovery: { ...config.discovery, servers } });
    const pools = [{ ...config, name: 'default' }, ...(config.routes ?? [])]
      .filter(({ upstreams }) => upstreams.length > 1 || upstreams[0].resolve)
      .map((route) => route.name ?? route.path);
    const owners = {};
    for (const pool of pools) {
      const located = await rig.json(['locate', '--config', file, '--route', pool], { env, input });
      const ids = [...new Set(located.map(({ upstreams }) => upstreams[0]))];
      owners[pool] = { ids, keys: located.map(({ upstreams }) => ids.indexOf(upstreams[0])).join('') };
    }
    return { check: 'ok', owners };
  });
}
