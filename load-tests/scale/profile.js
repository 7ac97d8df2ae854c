import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { pathToFileURL } from 'node:url';
import { sum } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { projectFile } from '../lib/processes.js';
import { fixed, percent, table } from '../lib/report.js';
import { saturate, warmUp } from '../lib/wrk.js';
import { startNamed } from './start.js';

const DIST = pathToFileURL(projectFile('dist/')).href;
const INTERNALS = 'other Node internals';
const NATIVE = 'native';

/** Undefined for a built-in, which belongs to its caller. */
function partOf({ url, functionName }) {
  if (functionName === '(garbage collector)') return 'garbage collection';
  if (url.startsWith(DIST)) return 'Ringway';
  if (/node_modules\/(fastify|@fastify|find-my-way|avvio)\//.test(url)) return 'Fastify';
  // The only WebAssembly is undici's HTTP parser.
  if (/node_modules\/undici\/|^wasm:/.test(url)) return 'undici';
  if (/^node:(_http_|http|internal\/http)/.test(url)) return "Node's HTTP server";
  if (url.startsWith('node:')) return INTERNALS;
  return url === '' ? undefined : 'other packages';
}

function add(map, key, amount) {
  map.set(key, (map.get(key) ?? 0) + amount);
}

/** Shares of the busy samples, by part and by function. */
function attribute({ nodes }) {
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const busy = nodes.filter(({ callFrame }) => callFrame.functionName !== '(idle)');
  const total = sum(busy.map((node) => node.hitCount ?? 0));
  const parts = new Map();
  const functions = new Map();
  const walk = ({ callFrame, hitCount = 0, children = [] }, callerPart) => {
    const { functionName, url, lineNumber } = callFrame;
    if (functionName === '(idle)') return;
    const part = partOf(callFrame) ?? (callerPart === INTERNALS ? NATIVE : callerPart);
    add(parts, part, hitCount / total);
    add(
      functions,
      `${functionName || '(anonymous)'}${url && ` ${basename(url)}:${lineNumber + 1}`}`,
      hitCount / total,
    );
    for (const id of children) walk(byId.get(id), part);
  };
  walk(nodes[0], NATIVE);
  return { parts, functions };
}

/** V8 samples by the clock, so system calls hide in Node's native frames: take the kernel's share out of those. */
function separateKernel(parts, kernelShare) {
  add(parts, INTERNALS, Math.max(0, parts.get(NATIVE) - kernelShare));
  parts.delete(NATIVE);
  const scale = (1 - kernelShare) / sum([...parts.values()]);
  return [...[...parts].map(([part, share]) => [part, share * scale]), ['kernel', kernelShare]];
}

export async function profile({ warmup, duration, rounds, 'cpu-prof': file }) {
  const proxy = await startNamed('profile', await startOrigin(4), {}, { inspect: true });
  await warmUp(proxy, warmup);
  await proxy.ask('startProfile');
  const { cost, kernelShare } = await saturate(proxy, duration * rounds);
  const recorded = await proxy.ask('stopProfile');
  writeFileSync(file, JSON.stringify(recorded));

  const { parts, functions } = attribute(recorded);
  const largestFirst = (entries) => [...entries].sort((a, b) => b[1] - a[1]);
  table(
    `Processor time at peak, ${fixed(cost, 1)} µs a request with the profiler on (${file})`,
    largestFirst(separateKernel(parts, kernelShare)).map(([part, share]) => ({
      part,
      share: percent(share, 1),
      µs: fixed(share * cost, 1),
    })),
  );
  table(
    'Busiest functions, their system calls included',
    largestFirst(functions)
      .slice(0, 20)
      .map(([name, share]) => ({ function: name, 'self time': percent(share, 1) })),
  );
  return [];
}
