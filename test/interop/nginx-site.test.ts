// Runs the two configs of "A whole site" in docs/migrating.md, with only their addresses changed.

import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { startBackends } from '../support/backend.js';
import { loopback, named } from '../support/certificates.js';
import { send } from '../support/http.js';
import { freePort, projectPath, startProgram } from '../support/programs.js';
import { startRingway, tempDir, until } from '../support/ringway.js';
import { ask, openSocket } from '../support/websocket.js';

const page = readFileSync(projectPath('docs/migrating.md'), 'utf8').split('### A whole site')[1];
const shown = (language: string) => page.split(`\`\`\`${language}\n`)[1].split('```')[0];
const CLIENT = '127.0.0.5';

// The page's hosts become those of the test certificates.
const [SHOP, BLOG] = ['localhost', 'backend.test'];
const files = {
  'shop.pem': loopback.cert,
  'shop.key': loopback.key,
  'blog.pem': named.cert,
  'blog.key': named.key,
  'down.html': '<p>Back soon',
};

const seenIn = ({ method, url, headers, socket }) => ({
  backend: socket.localPort,
  method,
  url,
  headers: ['host', 'x-real-ip', 'x-forwarded-for', 'x-forwarded-proto', 'cookie', 'upgrade'].map(
    (name) => headers[name],
  ),
});

/** All that clients see, with what the backends saw in the bodies. */
async function visit([plain, secure]: number[]) {
  const agent = new Agent({ rejectUnauthorized: false, localAddress: CLIENT });
  const seen = {};
  const get = async (host, path, options = {}) => {
    const headers = { host, cookie: 'a=1', 'x-real-ip': '192.0.2.1', 'x-forwarded-for': '192.0.2.1' };
    const answer = await send(`http://127.0.0.1:${secure}`, {
      protocol: 'https:',
      agent,
      path,
      headers,
      ...options,
    });
    // The two redirect to ports of their own, and nginx writes every Location as a full URL.
    const location = answer.headers.location?.replace(`:${secure}`, '').replace(/^\//, `https://${host}/`);
    const { status, text } = answer;
    return {
      status,
      location,
      cookies: answer.headers['set-cookie'],
      hsts: answer.headers['strict-transport-security'],
      text: status === 301 ? '' : text,
    };
  };
  seen.redirect = await get(SHOP, '/cart?a=%20', { protocol: 'http:', agent: false, port: plain });
  for (let n = 0; n < 40; n++) seen[`item ${n}`] = await get(SHOP, `/item/${n}?size=${n % 3}`);
  seen.post = await get(SHOP, '/cart', { method: 'POST', body: 'one' });
  seen.blog = await get(BLOG, '/post');
  seen.prefix = await get(SHOP, '/admin/users?page=2');
  seen.login = await get(SHOP, '/admin/login');
  seen.slash = { ...(await get(SHOP, '/admin?a=1')), hsts: undefined };
  const { socket } = await openSocket(`https://127.0.0.1:${secure}/ws/room`, {
    agent,
    headers: { host: SHOP },
  });
  seen.socket = await ask(socket, 'hello');
  for (const host of [SHOP, BLOG]) seen[`certificate ${host}`] = await certificateOf(secure, host);
  return { seen, get };
}

async function certificateOf(port: number, servername: string) {
  const socket = connect({ host: '127.0.0.1', port, servername, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const { fingerprint256 } = socket.getPeerCertificate();
  socket.destroy();
  return fingerprint256;
}

test('clients and backends see the same through nginx and through Ringway', async () => {
  const backends = await startBackends(4, async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    if (request.url === '/login')
      response.writeHead(302, { location: '/home?a=1', 'set-cookie': 'sid=1; Path=/home' });
    response.end(JSON.stringify({ ...seenIn(request), body }));
  });
  for (const { server } of backends) {
    new WebSocketServer({ server }).on('connection', (socket, request) => {
      socket
        .on('error', () => {})
        .on('message', (text) => socket.send(JSON.stringify({ ...seenIn(request), body: `${text}` })));
    });
  }
  const local = (text: string, ports: number[]) =>
    text
      .replace(/10\.0\.0\.(\d):3000/g, (_, n) => `127.0.0.1:${backends[n - 1].port}`)
      .replace(
        /(listen|address:) (80|443)\b/g,
        (_, word, port) => `${word} 127.0.0.1:${ports[port === '80' ? 0 : 1]}`,
      )
      .replaceAll('shop.example', SHOP)
      .replaceAll('blog.example', BLOG);

  const dir = tempDir();
  const ports = [await freePort(), await freePort()];
  const temp = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((name) => `${name}_temp_path ${name};`)
    .join(' ');
  const conf = `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; root ${dir}; ${temp} ${local(shown('nginx'), ports)} }`;
  for (const [name, text] of Object.entries({ ...files, 'nginx.conf': conf }))
    writeFileSync(join(dir, name), text);
  startProgram('nginx', ['-p', dir, '-c', 'nginx.conf', '-e', 'stderr']);
  await until(() => send(`http://127.0.0.1:${ports[0]}`));
  const ringway = await startRingway(`${local(shown('yaml'), [0, 0])}admin: { listen: "127.0.0.1:0" }\n`, {
    files,
  });

  const before = await visit(ports);
  const after = await visit(ringway.ports);
  expect(after.seen).toEqual(before.seen);
  expect(after.seen).toMatchObject({
    redirect: { status: 301, location: `https://${SHOP}/cart?a=%20` },
    prefix: { text: expect.stringContaining('"url":"/users?page=2"') },
    login: { location: `https://${SHOP}/admin/home?a=1`, cookies: ['sid=1; Path=/admin/home'] },
    socket: expect.stringContaining(`"${CLIENT}","${CLIENT}","https"`),
    [`certificate ${BLOG}`]: new X509Certificate(named.cert).fingerprint256,
  });
  for (const { requests } of backends) expect(requests.length).toBeGreaterThan(0);

  await backends[2].stop();
  for (const { get } of [before, after])
    expect(await get(SHOP, '/admin/')).toMatchObject({ status: 502, text: files['down.html'] });
});
