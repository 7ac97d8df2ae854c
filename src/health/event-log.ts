/** Where changes of health and membership are told. A pino logger fits, and so does `console`. */
export interface Log {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
}

export const SILENT: Log = { info() {}, warn() {} };
