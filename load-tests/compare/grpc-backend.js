// Answers each unary call with its own message, on as many loopback ports as its argument says. It works on
// node:http2 alone, as a gRPC library would use up the core that it shares with the client.
import { once } from 'node:events';
import { createServer } from 'node:http2';

function echo(stream) {
  stream.on('error', () => {});
  stream.respond({ 'content-type': 'application/grpc' }, { waitForTrailers: true });
  stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' }));
  stream.pipe(stream);
}

const addresses = [];
for (let i = 0; i < Number(process.argv[2]); i++) {
  const server = createServer().on('stream', echo);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  addresses.push(`127.0.0.1:${server.address().port}`);
}
process.send(addresses);
