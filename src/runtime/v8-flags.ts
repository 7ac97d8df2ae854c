import { setFlagsFromString } from 'node:v8';

/** Only flags that V8 still reads after start-up have an effect here. */
const FLAGS: readonly string[] = [];

/** Called by every process that serves, before it loads the request path. */
export function tuneV8(): void {
  for (const flag of FLAGS) setFlagsFromString(flag);
}
