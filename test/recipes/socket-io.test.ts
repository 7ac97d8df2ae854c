import { once } from 'node:events';
import { Server } from 'socket.io';
import { io } from 'socket.io-client';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { until } from '../support/ringway.js';
import { recipe } from './recipe.js';
import { drain } from './survival.js';

async function start(name: string): Promise<string> {
  const { server, url } = await startBackend(name);
  const sockets = new Server(server);
  sockets.on('connection', (socket) => socket.on('where', (answer) => answer(name)));
  afterTest(() => sockets.engine.close());
  return url;
}

test.each([
  ['stay on long polling', ['polling']],
  ['upgrade to a WebSocket', ['polling', 'websocket']],
])('Socket.IO clients that %s stay connected through a scale-out and a drain', async (_, transports) => {
  const urls = await Promise.all([...'abcdefgh'].map(start));
  const socketIo = recipe('It uses Socket.IO');
  const ringway = await socketIo.start(urls.slice(0, 4));
  const clients = [];
  for (let count = 0; count < 40; count++) {
    // Without reconnection, one request on the wrong backend ends the client for good.
    const client = io(ringway.url, {
      withCredentials: true,
      transports,
      forceNew: true,
      reconnection: false,
    });
    afterTest(() => client.close());
    clients.push(client);
    await once(client, 'connect');
  }
  await until(() => clients.every((client) => client.io.engine.transport.name === transports.at(-1)));
  const where = () => Promise.all(clients.map((client) => client.timeout(10_000).emitWithAck('where')));
  const homes = await where();
  expect(new Set(homes)).toEqual(new Set('abcd'));

  await socketIo.change(ringway, urls);
  expect(await where()).toEqual(homes);
  await drain(ringway, urls[0]);
  expect(await where()).toEqual(homes);
});
