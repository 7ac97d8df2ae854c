import { pathOf } from '../http/target.js';
import { badRequest, type LocalReply } from './local-reply.js';
import type { RequestHead } from './request-head.js';

/** Stricter than what is forwarded, as a browser must read it as a host and nothing else. */
const HOST = /^([\w-][\w.-]*|\[[\da-f:.]+\])(?::\d*)?$/i;

export function redirectToHttps({ method, host = '', target }: RequestHead, port: number): LocalReply {
  const name = HOST.exec(host)?.[1];
  if (name === undefined) return badRequest('the Host header is missing or invalid');
  return redirect(method, `https://${name}${port === 443 ? '' : `:${port}`}${target === '*' ? '/' : target}`);
}

/** Undefined unless the request is for the bare prefix. */
export function redirectToSlash({ method, target }: RequestHead, prefix: string): LocalReply | undefined {
  return pathOf(target) === prefix ? redirect(method, `${prefix}/${target.slice(prefix.length)}`) : undefined;
}

function redirect(method: string, url: string): LocalReply {
  return {
    // After a 301, clients turn a POST into a GET.
    statusCode: method === 'GET' || method === 'HEAD' ? 301 : 308,
    code: '',
    message: 'Moved permanently',
    location: url.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`),
  };
}
