import { ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { Server } from 'node:http';
import { Socket } from 'node:net';
import { expect, test, vi } from 'vitest';
import { watchOffers } from '../../src/internals/cluster.js';
import { checkHttp2 } from '../../src/internals/http2.js';
import { checkNode, stdoutUnblocker } from '../../src/internals/node.js';
import { checkRequestParser } from '../../src/internals/request-parser.js';
import { checkUndici } from '../../src/internals/undici.js';

test('the installed undici and Node pass the checks that start-up runs', async () => {
  await expect(Promise.all([checkUndici(), checkNode(), checkHttp2()])).resolves.toHaveLength(3);
});

test('the check of undici fails when the corrections have no effect', async () => {
  await expect(checkUndici(() => {})).rejects.toThrow('this version of undici does not work with Ringway');
});

test("the check of Node's request parser passes, and fails for a server that keeps no list of connections", () => {
  expect(checkRequestParser).not.toThrow();
  const emit = vi.spyOn(Server.prototype, 'emit').mockImplementationOnce(() => false);
  expect(checkRequestParser).toThrow('its request parser has changed');
  emit.mockRestore();
});

test('undici is held to one version', () => {
  const { dependencies } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  expect(dependencies.undici).toMatch(/^\d+\.\d+\.\d+$/);
});

test('the hook into node:cluster fails its check until it has seen a message of the cluster', () => {
  const child = Object.assign(new ChildProcess(), { send: (_message: object) => true });
  const check = watchOffers(child);
  expect(check).toThrow('node:cluster no longer talks');
  child.send({ cmd: 'NODE_CLUSTER' });
  expect(check).not.toThrow();
});

test('a stdout whose handle has changed is refused', () => {
  expect(() => stdoutUnblocker(new Socket())).toThrow('stdout has no setBlocking()');
});
