// Node accepts one connection in each turn of its event loop. If every turn also served the busy connections, a
// burst of new clients would wait for seconds. So while connections keep coming, turns are kept short.

/** The longest that requests wait for this. */
const MAX_WAIT_MS = 10;

let accepted = false;

export function noteAccepted(): void {
  accepted = true;
}

/** Runs `work` at the end of the first turn that brings no new connection. */
export function afterAccepting(work: () => void): void {
  setImmediate(unlessAccepting, work, 0);
}

function unlessAccepting(work: () => void, deadline: number): void {
  if (accepted && (deadline === 0 || performance.now() < deadline)) {
    accepted = false;
    setImmediate(unlessAccepting, work, deadline || performance.now() + MAX_WAIT_MS);
  } else work();
}
