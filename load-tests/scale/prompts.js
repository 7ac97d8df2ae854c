import { Pool } from 'undici';
import { CHARACTERS_A_TOKEN, startModelServer } from '../lib/model-server.js';
import { percentile, seeded, sum, times } from '../lib/numbers.js';
import { fixed, percent, table, target } from '../lib/report.js';
import { PATIENT } from '../lib/ringway.js';
import { KEY_HEADER } from '../lib/traffic.js';
import { pause, until } from '../lib/wait.js';
import { startNamed } from './start.js';

const SERVERS = 4;
const USERS = 48;
const FILLING_SECONDS = 3;
const SYSTEM_TOKENS = [1500, 400, 3000, 800, 2000, 200];

const byPrompt = (name, boundedLoad) => ({ name, config: { hash: { key: 'prompt' }, boundedLoad } });
const bounded = (factor, slack, hotKey) =>
  byPrompt(`bound ${factor}, ${slack}, ${hotKey}`, { factor, slack, hotKey });
const RECIPE = bounded(1.25, 4, 4);
const ROUND_ROBIN = { name: 'round robin', config: { boundedLoad: false } };
const PLAIN = byPrompt('plain hashing', false);
const POLICIES = [
  ROUND_ROBIN,
  { name: 'least loaded', config: { hash: { key: 'none' } } },
  PLAIN,
  bounded(1.25, 0, 4),
  bounded(1.25, 2, 4),
  RECIPE,
  bounded(1.25, 8, 4),
  bounded(1.25, 32, 16),
];

/** The same `index` is the same chat under every policy. `hotShare` of all chats have one opening, and so one key. */
function chatOf(index, hotShare) {
  const random = seeded(Math.imul(index + 1, 0x2545f491));
  const say = (role, name, tokens) => ({
    role,
    content: `${name} `.padEnd(Math.round(tokens) * CHARACTERS_A_TOKEN, 'x'),
  });
  // Most are short, and a few are very long.
  const skewed = (least, most) => least * (most / least) ** (random() ** 2);
  const system = Math.floor(SYSTEM_TOKENS.length * random() ** 2);
  const opening =
    random() < hotShare
      ? [say('system', 's0', SYSTEM_TOKENS[0]), say('user', 'example', 200), say('assistant', 'solved', 200)]
      : [say('system', `s${system}`, SYSTEM_TOKENS[system])];
  const turns = times(Math.round(skewed(2, 16)), (turn) => ({
    question: say('user', `q${index}.${turn}`, skewed(30, turn === 0 ? 6000 : 600)),
    answer: say('assistant', `a${index}.${turn}`, skewed(80, 800)),
    thinkSeconds: 0.4 * random(),
  }));
  return { opening, turns };
}

/** Ringway has no round robin, so the client takes turns with one key for each server. */
async function keysInTurn(pool) {
  const keys = new Map();
  let tried = 0;
  await until('a key for each server', async () => {
    const headers = { [KEY_HEADER]: `key-${tried++}` };
    keys.set(await (await pool.request({ method: 'GET', path: '/', headers })).body.text(), headers);
    return keys.size === SERVERS;
  });
  return [...keys.values()];
}

async function converse({ policy, servers, proxy }, hotShare, seconds) {
  const pool = new Pool(proxy.url);
  const rotation = policy === ROUND_ROBIN ? await keysInTurn(pool) : [{}];
  const from = performance.now() + FILLING_SECONDS * 1000;
  const replies = [];
  let chats = 0;
  let sent = 0;
  const user = async () => {
    for (;;) {
      const { opening: messages, turns } = chatOf(chats++, hotShare);
      for (const { question, answer, thinkSeconds } of turns) {
        await pause(thinkSeconds);
        const started = performance.now();
        if (started > from + seconds * 1000) return;
        messages.push(question);
        const { statusCode, body } = await pool.request({
          method: 'POST',
          path: '/v1/chat/completions',
          headers: { 'content-type': 'application/json', ...rotation[sent++ % rotation.length] },
          body: JSON.stringify({ model: 'simulated', messages, answer: answer.content }),
        });
        const firstToken = performance.now() - started;
        if (statusCode !== 200) throw new Error(`${policy.name}: a request got ${statusCode}`);
        const reply = await body.json();
        if (started >= from) replies.push({ ...reply, firstToken, took: performance.now() - started });
        messages.push(answer);
      }
    }
  };
  await Promise.all(times(USERS, user));
  await pool.close();
  const all = (field, list = replies) => list.map((reply) => reply[field]);
  // By Little's law, the time that a server held requests is in proportion to its mean load.
  const loads = servers.map(({ id }) =>
    sum(
      all(
        'took',
        replies.filter((reply) => reply.id === id),
      ),
    ),
  );
  return {
    requests: replies.length,
    hits: sum(all('cached')) / sum(all('tokens')),
    busiest: Math.max(...loads) / (sum(loads) / SERVERS),
    waits: all('firstToken'),
  };
}

/** The servers only wait, so all policies run at once, each with a proxy and servers of its own. */
async function compare(what, hotShare, seconds) {
  const setups = [];
  let results;
  try {
    for (const policy of POLICIES) {
      const setup = {
        policy,
        servers: await Promise.all(times(SERVERS, (index) => startModelServer(`m${index}`))),
      };
      setups.push(setup);
      setup.proxy = await startNamed(policy.name, setup.servers, { ...PATIENT, ...policy.config });
    }
    results = await Promise.all(setups.map((setup) => converse(setup, hotShare, seconds)));
  } finally {
    await Promise.all(setups.map(({ proxy }) => proxy?.child.stop()));
    for (const server of setups.flatMap(({ servers }) => servers)) server.close();
  }
  table(
    `Simulated model servers: ${SERVERS} servers, ${USERS} users, ${what}`,
    results.map(({ requests, hits, busiest, waits }, index) => ({
      'policy (factor, slack, hotKey)':
        POLICIES[index].name + (POLICIES[index] === RECIPE ? ': the recipe' : ''),
      requests: fixed(requests),
      'prompt tokens from cache': percent(hits, 1),
      'busiest server': `${fixed(busiest, 2)}x fair`,
      'first token, simulated ms: mean / p50 / p99': [
        sum(waits) / requests,
        percentile(waits, 0.5),
        percentile(waits, 0.99),
      ]
        .map((ms) => fixed(ms))
        .join(' / '),
    })),
  );
  const [recipe, turns] = [RECIPE, ROUND_ROBIN].map((policy) => results[POLICIES.indexOf(policy)]);
  return [
    target(
      `simulated, ${what}: more cache hits than round robin`,
      `${percent(recipe.hits, 1)} against ${percent(turns.hits, 1)}`,
      recipe.hits > turns.hits,
    ),
    target(
      `simulated, ${what}: busiest server at most 1.4x fair`,
      `${fixed(recipe.busiest, 2)}x`,
      recipe.busiest <= 1.4,
    ),
  ];
}

export async function prompts({ rounds, duration }) {
  const seconds = 2 * rounds * duration;
  return [
    ...(await compare('distinct chats', 0, seconds)),
    ...(await compare('30% with one opening', 0.3, seconds)),
  ];
}
