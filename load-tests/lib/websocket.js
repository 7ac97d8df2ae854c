import { WebSocket } from 'ws';
import { KEY_HEADER } from './traffic.js';

/** Opens a WebSocket to programs/backend.js, and gives it with the id of the backend that it reached. */
export function openWebSocket(url, key) {
  const options = { headers: { [KEY_HEADER]: key }, perMessageDeflate: false, handshakeTimeout: 15_000 };
  return new Promise((resolve, reject) => {
    const socket = new WebSocket(url.replace('http', 'ws'), options).on('error', reject);
    socket.once('upgrade', ({ headers }) => {
      socket.once('open', () => resolve({ socket, backend: headers['x-backend'] }));
    });
  });
}
