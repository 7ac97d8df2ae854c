import { Agent, request } from 'undici';
import type { StatusView } from '../admin/views.js';

const TIMEOUT_MS = 10_000;
const MAX_BYTES = 64 * 1024 * 1024;

/** Reads /api/v1/status from the admin listener at `base`. Each failure is an error of one sentence. */
export async function fetchStatus(base: URL, token: string | undefined): Promise<StatusView> {
  const { status, text } = await get(new URL('api/v1/status', base), token).catch(
    (error: NodeJS.ErrnoException) => {
      const cause = error.code === 'ECONNREFUSED' ? 'connection refused; is Ringway running?' : error.message;
      throw new Error(`no answer from the admin listener at ${base.host}: ${cause}`);
    },
  );
  if (status === 401) {
    throw new Error(
      token
        ? `${base.host} refused the admin token`
        : `${base.host} needs the admin token; set RINGWAY_ADMIN_TOKEN or give --token`,
    );
  }
  if (status === 503) throw new Error(`${base.host} answered 503; Ringway may still be starting`);
  if (status !== 200) throw new Error(`${base.host} answered ${status}; is it Ringway's admin listener?`);
  const view = parse(text);
  if (!view) throw new Error(`${base.host} did not answer with a status; is it Ringway's admin listener?`);
  return view;
}

async function get(url: URL, token: string | undefined): Promise<{ status: number; text: string }> {
  const dispatcher = new Agent({ maxResponseSize: MAX_BYTES });
  const headers = token ? { authorization: `Bearer ${Buffer.from(token).toString('latin1')}` } : {};
  try {
    const { statusCode, body } = await request(url, {
      dispatcher,
      headers,
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    return { status: statusCode, text: await body.text() };
  } finally {
    await dispatcher.destroy();
  }
}

function parse(text: string): StatusView | undefined {
  try {
    const view = JSON.parse(text) as StatusView;
    return Array.isArray(view.pools) && view.lastReload && view.workers ? view : undefined;
  } catch {
    return undefined;
  }
}
