import { expect, test } from 'vitest';
import { KeyReader } from '../../src/balancer/key.js';

const request = { target: '/?SIDE=1&SID=Ab', headers: ['Cookie', 'SIDE=1; SID=Ab'], clientIp: '' };

test.each(['cookie', 'query'] as const)('only ketama ignores the case of a %s name, like nginx', (type) => {
  const key = [{ type, name: 'Sid' }];
  expect(new KeyReader({ key, algorithm: 'ketama' }).read(request)).toBe('Ab');
  expect(new KeyReader({ key, algorithm: 'ring' }).read(request)).toBeUndefined();
});
