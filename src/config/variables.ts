import { ConfigError } from './problem.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/**
 * Expands `${VAR}` and `${VAR:-default}` in one value, once; `$${` is a literal `${`. A value that is
 * only `${VAR:-}`, with the variable unset or empty, gives null: the option is left out.
 */
export function expand(text: string, env: Environment): string | null {
  const unset = new Set<string>();
  const result = text.replace(/\$\$\{|\$\{([^}]*)(\}?)/g, (_, body: string | undefined, close: string) => {
    if (body === undefined) return '${';
    const [, name, fallback] = /^([A-Za-z_]\w*)(?::-(.*))?$/s.exec(body) ?? [];
    if (name === undefined || close === '' || fallback?.includes('${')) {
      throw new ConfigError(
        `a variable is written \${NAME} or \${NAME:-default}; write $\${ for a literal \${`,
      );
    }
    const value = Object.hasOwn(env, name) ? env[name] : undefined;
    if (fallback !== undefined) return value || fallback;
    if (value === undefined) unset.add(name);
    return value ?? '';
  });
  if (unset.size === 1) throw new ConfigError(`the environment variable ${[...unset]} is not set`);
  if (unset.size > 1) throw new ConfigError(`the environment variables ${[...unset].join(', ')} are not set`);
  return result === '' && text.endsWith(':-}') ? null : result;
}
