export function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/** By nearest rank; NaN without values. */
export function percentile(values, share) {
  return Float64Array.from(values).sort()[Math.max(0, Math.ceil(share * values.length) - 1)] ?? Number.NaN;
}

export function median(values) {
  const sorted = Float64Array.from(values).sort();
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** A seeded source of numbers in [0, 1): a Weyl sequence through the MurmurHash3 finalizer. */
export function seeded(seed) {
  let state = seed;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
}

export function pick(items, random) {
  return items[Math.floor(random() * items.length)];
}

export function times(count, make) {
  return Array.from({ length: count }, (_, index) => make(index));
}
