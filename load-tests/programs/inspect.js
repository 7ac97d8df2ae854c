// Preloaded into Ringway for what cannot be seen from outside: the live heap and a processor profile.
import { Session } from 'node:inspector/promises';

const session = new Session();

const commands = {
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
