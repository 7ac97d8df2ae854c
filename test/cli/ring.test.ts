import { expect, it } from 'vitest';
import { fileOf, jsonOf, outputOf, upstreams } from '../placement/commands.js';

const [b0, b1, b2] = upstreams(3);
const config = {
  upstreams: [
    { ...b0, zone: 'east' },
    { ...b1, weight: 3, drain: true },
    { ...b2, backup: true },
  ],
  routes: [{ name: 'cache', path: '/cache', hash: { algorithm: 'slots' }, upstreams: [b0, b1] }],
};

it('gives each share beside the fair one', async () => {
  const { routes } = await jsonOf(['ring', '-c', fileOf(config), '--route', 'default']);
  expect(routes).toMatchObject([
    {
      route: 'default',
      algorithm: 'ring',
      upstreams: [
        { id: 'b0', weight: 1, zone: 'east', points: 1024, share: expect.closeTo(0.25, 1), fairShare: 0.25 },
        { id: 'b1', weight: 3, zone: null, drain: true, share: expect.closeTo(0.75, 1), fairShare: 0.75 },
        { id: 'b2', backup: true, share: 0, fairShare: 0 },
      ],
    },
  ]);
});

it('draws every route', async () => {
  const text = await outputOf(['ring', '-c', fileOf(config)]);
  expect(text).toMatch(/^cache \(slots\)\n.*\nb0 +1 +8192 +50\.0% +50\.0% +1\.00x +█{24}\n/);
  expect(text).toMatch(/^b1 +3 +draining +1024 .*█{24}$/m);
});
