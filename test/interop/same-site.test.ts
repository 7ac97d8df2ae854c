import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { loopback } from '../support/certificates.js';
import { launchChromium } from '../support/chromium.js';
import { afterTest } from '../support/cleanup.js';
import { startRingway } from '../support/ringway.js';

const HTML = { 'content-type': 'text/html' };
/** With an icon of its own, a page makes no second request. */
const HEAD = '<!doctype html><link rel="icon" href="data:,">';

let browser: Browser;

beforeAll(async () => {
  browser = await launchChromium('--no-proxy-server', '--host-resolver-rules=MAP *.test 127.0.0.1');
});
afterAll(() => browser?.close());

// Chromium sends Sec-Fetch-Site over HTTPS, and not over plain HTTP.
describe.each([
  ['https', 'cross-site'],
  ['http', undefined],
])('over %s, the pin outlasts', (scheme, fetchSite) => {
  test.each([
    ['a POST', 'lax', 'button', 'POST'],
    ['a link', 'strict', 'a', 'GET'],
  ])('%s from another site under %s', async (_what, sameSite, control, method) => {
    const backends = await startBackends(2, (_request, response) => response.writeHead(200, HTML).end(HEAD));
    const ringway = await startRingway(
      {
        ...(scheme === 'https' && { tls: { cert: 'cert.pem', key: 'key.pem' } }),
        // Without a key, requests that have no pin take the backends in turn, so a new pin would differ.
        hash: { key: 'none' },
        sticky: { cookie: 'route', secret: 'a secret for the tests only', sameSite },
        upstreams: backends.map(({ upstream }) => upstream),
      },
      { files: { 'cert.pem': loopback.cert, 'key.pem': loopback.key } },
    );
    const shop = `${scheme}://shop.test:${ringway.port}`;
    const bank = await startBackend('bank', (_request, response) => {
      const form = `<form method="post" action="${shop}/back"><button>pay</button></form>`;
      response.writeHead(200, HTML).end(`${HEAD}${form}<a href="${shop}/back">back</a>`);
    });
    const seen = (path: string) =>
      backends.flatMap(({ id, requests }) =>
        requests.filter(({ url }) => url === path).map((request) => ({ id, ...request })),
      )[0];

    const context = await browser.newContext({ ignoreHTTPSErrors: true });
    afterTest(() => context.close());
    const page = await context.newPage();
    await page.goto(`${shop}/first`);
    const pins = await context.cookies();
    expect(pins).toMatchObject([{ name: 'route' }]);

    await page.goto(`http://bank.test:${bank.port}/`);
    await page.locator(control).click();
    await page.waitForURL(`${shop}/back`);
    const back = seen('/back');
    expect(back?.method).toBe(method);
    expect(back?.headers['sec-fetch-site']).toBe(fetchSite);
    // The browser did withhold the pin.
    expect(back?.id).not.toBe(seen('/first')?.id);
    expect(await context.cookies()).toEqual(pins);

    await page.goto(`${shop}/later`);
    expect(seen('/later')?.id).toBe(seen('/first')?.id);
  });
});
