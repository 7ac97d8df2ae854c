import { interceptors, RetryAgent, request } from 'undici';
import { expect, test } from 'vitest';
import { createDispatcher } from '../../src/index.js';
import { startBackend } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';

const retry = { minTimeout: 1, maxRetries: 2 };

test.each([
  ['interceptors.retry()', (pool) => pool.compose(interceptors.retry(retry))],
  ['RetryAgent', (pool) => new RetryAgent(pool, retry)],
])("undici's %s retries a 503, and gives up in the end", async (_, wrap) => {
  let refusals = 2;
  const backend = await startBackend('a', (_request, response) =>
    response.writeHead(refusals-- > 0 ? 503 : 200).end('ok'),
  );
  const pool = createDispatcher({ upstreams: [backend.upstream] });
  afterTest(() => pool.destroy());
  const dispatcher = wrap(pool);
  expect(await (await request('http://app/', { dispatcher })).body.text()).toBe('ok');
  refusals = 9;
  await expect(request('http://app/', { dispatcher })).rejects.toMatchObject({ statusCode: 503 });
});
