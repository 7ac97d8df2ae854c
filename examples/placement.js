// Where keys go, and how few of them move when a member is added. No server is started.
import { createPlacement } from 'ringway';

const four = createPlacement(['a', 'b', 'c', 'd']);
console.log(`user-42 belongs to ${four.owner('user-42')}`);
console.log(`its preference list is ${four.preference('user-42').join(', ')}`);

const five = createPlacement(['a', 'b', 'c', 'd', 'e']);
const keys = Array.from({ length: 100_000 }, (_, index) => `user-${index}`);
const moved = keys.filter((key) => four.owner(key) !== five.owner(key));
const receivers = new Set(moved.map((key) => five.owner(key)));
console.log(
  `adding e moves ${Math.round((100 * moved.length) / keys.length)}% of the keys, to ${[...receivers]}`,
);
