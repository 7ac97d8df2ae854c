import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { recipe } from '../recipes/recipe.js';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { freePort, startProgram } from '../support/programs.js';
import { tempDir, until } from '../support/ringway.js';

async function startCache(origin: string): Promise<string> {
  const dir = tempDir();
  const address = `127.0.0.1:${await freePort()}`;
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeFileSync(
    join(dir, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off;
      ${temporary.map((name) => `${name}_temp_path ${name};`).join(' ')}
      proxy_cache_path cache keys_zone=pages:1m;
      server {
        listen ${address};
        location = /name { return 200 ${address}; }
        location / {
          proxy_pass ${origin};
          proxy_cache pages;
          proxy_cache_valid 1h;
          add_header x-cache "$upstream_cache_status at ${address}";
        }
      }
    }`,
  );
  startProgram('nginx', ['-p', dir, '-c', 'nginx.conf', '-e', 'stderr']);
  await until(async () => (await send(`http://${address}/name`)).text === address);
  return `http://${address}`;
}

test('nginx caches fetch each URL once, and a fifth cache misses only the URLs that it takes over', async () => {
  const origin = await startBackend('origin');
  const urls: string[] = [];
  while (urls.length < 5) urls.push(await startCache(origin.url));
  const cache = recipe('It is a cache');
  const ringway = await cache.start(urls.slice(0, 4));
  const fetchAll = async () => {
    const results = [];
    for (let page = 0; page < 200; page++) {
      results.push(String((await send(`${ringway.url}/list?page=${page}`)).headers['x-cache']));
    }
    return results;
  };

  expect(new Set(await fetchAll()).size).toBe(4);
  await fetchAll();
  expect(origin.requests.length).toBe(200);

  await cache.change(ringway, urls);
  const misses = (await fetchAll()).filter((result) => !result.startsWith('HIT'));
  expect(new Set(misses)).toEqual(new Set([`MISS at ${new URL(urls[4]).host}`]));
  expect(misses.length).toBeLessThan(200 / 3);
});
