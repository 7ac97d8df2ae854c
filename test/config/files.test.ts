import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { renderJsonSchema } from '../../src/config/json-schema.js';
import { loadConfig } from '../../src/config/load.js';
import { configSchema } from '../../src/config/schema.js';
import { ca, client, loopback } from '../support/certificates.js';
import { runCli, tempDir } from '../support/ringway.js';
import { UPSTREAMS } from './support.js';

function save(text: string, others: Record<string, string> = {}): string {
  const dir = tempDir();
  for (const [name, content] of Object.entries({ ...others, 'ringway.yaml': text })) {
    writeFileSync(join(dir, name), content);
  }
  return join(dir, 'ringway.yaml');
}

describe('PEM files', () => {
  const files = {
    'cert.pem': loopback.cert,
    'key.pem': loopback.key,
    'other.pem': client.key,
    'ca.pem': ca,
    'cut.pem': ca + loopback.cert.slice(0, 200),
  };

  it('are read from beside the config', async () => {
    const text = `tls: {cert: cert.pem, key: key.pem}\nupstreamTls: {ca: ca.pem}\nroutes: [{upstreams: [a]}]`;
    expect(await loadConfig(save(text, files))).toMatchObject({
      listen: [{ tls: [loopback] }],
      pools: [{ upstreamTls: { ca } }],
    });
  });

  it.each([
    ['tls: {cert: cert.pem, key: other.pem}', /:1:28: tls.key: the key does not match/],
    ['tls: {cert: gone.pem, key: key.pem}', /tls.cert: cannot read the file: no such file.*gone.pem/],
    ['tls: {cert: key.pem, key: cert.pem}', /no certificate.*\n.*no usable private key/],
    ['upstreamTls: {ca: cut.pem}', /certificate 2 in the file is damaged/],
    ['upstreamTls: {ca: .}', /regular file/],
    ['upstreamTls: {cert: cert.pem}', /needs a key/],
  ])('are checked: %s', async (text, message) => {
    await expect(loadConfig(save(text + UPSTREAMS, files))).rejects.toThrow(message);
  });
});

it('refuses a file that is missing, a directory or too large', async () => {
  await expect(loadConfig(join(tempDir(), 'gone.yaml'))).rejects.toThrow(/gone.yaml: .*no such file/);
  await expect(loadConfig(tempDir())).rejects.toThrow(/directory/);
  await expect(loadConfig(save(`${UPSTREAMS}#${'x'.repeat(2 ** 20)}`))).rejects.toThrow(/limit is 1 MiB/);
});

describe('ringway check', () => {
  it('passes a good file', async () => {
    const file = save(UPSTREAMS);
    expect(await runCli(['check', '--config', file])).toMatchObject({
      code: 0,
      stdout: `${file}: ok, 1 pool, 1 upstream\n`,
    });
  });

  it('prints each mistake on a line, with control characters escaped', async () => {
    const file = save('listen: "\\e[2J"\nupstreams: []');
    const { code, stderr } = await runCli(['check', '--config', file]);
    const errors = stderr.trimEnd().split('\n');
    expect(code).toBe(1);
    expect(errors).toEqual([
      expect.stringContaining('\\u{1b}[2J'),
      `${file}:2:1: upstreams: must not be empty: list at least one`,
    ]);
    expect(JSON.parse((await runCli(['check', '--json', file])).stdout)).toEqual({ ok: false, errors });
  });
});

describe('what is shipped', () => {
  it.each(readdirSync('config').filter((name) => name.endsWith('.yaml')))(
    'config/%s is valid',
    async (name) => {
      const { pools } = await loadConfig(join('config', name), { STICKY_SECRET: 'sixteen characters' });
      expect(pools).not.toEqual([]);
    },
  );

  it('has a current JSON Schema (npm run schema)', () => {
    expect(readFileSync('config/ringway.schema.json', 'utf8')).toBe(renderJsonSchema());
  });

  it('documents every option', () => {
    const names = (schema: z.core.$ZodType, at: string): string[] => {
      if (schema instanceof z.ZodOptional || schema instanceof z.ZodPrefault)
        return names(schema.unwrap(), at);
      if (schema instanceof z.ZodArray) return names(schema.element, `${at}[]`);
      if (schema instanceof z.ZodUnion) {
        return names(schema.options.find((each) => each instanceof z.ZodObject) ?? z.string(), at);
      }
      if (!(schema instanceof z.ZodObject)) return [at];
      // A route's pool options are documented once, with those of the top level.
      return Object.entries(schema.shape)
        .filter(([name]) => at !== 'routes[]' || !(name in configSchema.shape))
        .flatMap(([name, field]) => names(field, at ? `${at}.${name}` : name));
    };
    const page = readFileSync('docs/configuration.md', 'utf8');
    expect(names(configSchema, '').filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
  });
});
