import type { Control } from './control.js';

/** A request that the admin listener turns down, with a message that is safe to send. */
export class Refusal extends Error {
  readonly statusCode: number;

  constructor(statusCode: number, message: string) {
    super(message);
    this.statusCode = statusCode;
  }
}

export function requireStarted(control: Control): void {
  if (!control.started()) throw new Refusal(503, 'Ringway is still starting');
}
