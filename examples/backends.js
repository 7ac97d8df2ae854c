// Stand-ins for your own servers, so that the examples run as they are.
import { once } from 'node:events';
import { createServer } from 'node:http';

/** Starts a server on loopback for each id. Each answers with its id and the path it was asked for. */
export function startBackends(ids) {
  return Promise.all(
    ids.map(async (id) => {
      const server = createServer((request, response) => response.end(`${id} served ${request.url}`));
      await once(server.listen(0, '127.0.0.1'), 'listening');
      return {
        upstream: { id, url: `http://127.0.0.1:${server.address().port}` },
        stop: () => server.close().closeAllConnections(),
      };
    }),
  );
}
