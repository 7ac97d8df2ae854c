// Preloaded into Ringway for what cannot be seen from outside: the live heap, pauses and a processor profile.
import { Session } from 'node:inspector/promises';
import { monitorEventLoopDelay } from 'node:perf_hooks';

const session = new Session();

const delays = monitorEventLoopDelay({ resolution: 5 });

const commands = {
  watchTurns() {
    delays.reset();
    return delays.enable();
  },
  longestTurn() {
    delays.disable();
    return delays.max / 1e6;
  },
  heap() {
    globalThis.gc();
    return process.memoryUsage().heapUsed / 1e6;
  },
  async startProfile() {
    session.connect();
    await session.post('Profiler.enable');
    return session.post('Profiler.start');
  },
  async stopProfile() {
    return (await session.post('Profiler.stop')).profile;
  },
};

process.on('message', async (command) => process.send(await commands[command]()));
process.channel.unref();
