// Reads the errors that sockets and files give.

export function codeOf(error: unknown): string {
  return String((error as NodeJS.ErrnoException).code ?? '');
}

/** This machine ran out of something, which says nothing of the backend's health. */
export function isLocalShortage(error: Error): boolean {
  return /^E(MFILE|NFILE|NOBUFS|NOMEM|ADDRNOTAVAIL)$/.test(codeOf(error));
}
