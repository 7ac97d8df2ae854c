import { expect, test } from 'vitest';
import { grpcClient, startGrpcBackend, unary } from '../support/grpc.js';
import { until } from '../support/ringway.js';
import { untilHealth } from '../support/shared-proxy.js';
import { recipe } from './recipe.js';

const TENANTS = Array.from({ length: 24 }, (_, index) => `tenant-${index}`);
const grpc = recipe('It speaks gRPC');

async function setUp() {
  const backends = await Promise.all(['a', 'b', 'c'].map((id) => startGrpcBackend(id)));
  const urls = backends.map(({ url }) => url);
  const ringway = await grpc.start(urls);
  const client = grpcClient(ringway.port);
  const ask = (tenant: string) => unary(client, { 'tenant-id': tenant }, { text: 'body' });
  const owners = await Promise.all(TENANTS.map(ask));
  return { backends, urls, ringway, ask, owners };
}

test('calls on one connection stay on their owners, and a reload and a graceful stop lose none', async () => {
  const { backends, urls, ringway, ask, owners } = await setUp();
  expect(new Set(owners).size).toBeGreaterThan(1);
  const leaving = backends.find(({ id }) => id === owners[0]);
  let stopped = false;
  let running = true;
  let calls = 0;
  const wrong: unknown[] = [];
  const callers = TENANTS.slice(0, 12).map(async (tenant, index) => {
    for (; running; calls++) {
      const answer = await ask(tenant);
      const moved = stopped && owners[index] === leaving.id && typeof answer === 'string';
      if (answer !== owners[index] && !moved) wrong.push(answer);
    }
  });
  const moreCalls = (target = calls + 200) => until(() => calls > target);

  await moreCalls();
  await grpc.change(ringway, urls.toReversed());
  await moreCalls();
  stopped = true;
  await new Promise((resolve) => leaving.server.tryShutdown(resolve));
  await moreCalls();
  running = false;
  await Promise.all(callers);
  expect(wrong).toEqual([]);
});

test('a backend that says NOT_SERVING gets no calls', async () => {
  const { backends, ringway, ask, owners } = await setUp();
  const sick = backends.find(({ id }) => id === owners[0]);
  sick.state.serving = false;
  await untilHealth(ringway, new URL(sick.url).host, false);
  expect(await ringway.waitForLog('backend down')).toMatchObject({
    why: expect.stringContaining('NOT_SERVING'),
  });
  expect(backends.filter((each) => each !== sick).map(({ id }) => id)).toContain(await ask(TENANTS[0]));
});
