import { spawnSync } from 'node:child_process';

// Tests run the compiled command. Types are checked by `npm run typecheck`, not here.
export default function build() {
  const result = spawnSync('node_modules/.bin/tsc', ['--noCheck'], { encoding: 'utf8' });
  if (result.status !== 0) throw new Error(`the build failed:\n${result.stdout}${result.stderr}`);
}
