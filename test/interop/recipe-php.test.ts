import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'vitest';
import { readmeCommand, recipe } from '../recipes/recipe.js';
import { browserLogIn, expectSessionsToSurvive } from '../recipes/survival.js';
import { startProgram } from '../support/programs.js';
import { tempDir } from '../support/ringway.js';

const APP = `<?php
session_start();
if ($_SERVER['REQUEST_METHOD'] === 'POST') {
  session_regenerate_id(true);
  $_SESSION['user'] = $_GET['user'];
}
echo json_encode(['user' => $_SESSION['user'] ?? null, 'backend' => getenv('BACKEND')]);
`;

/** Each copy keeps its session files in a folder of its own, as it would on a machine of its own. */
async function start(name: string): Promise<string> {
  const dir = tempDir();
  writeFileSync(join(dir, 'app.php'), APP);
  const php = startProgram('php', ['-d', `session.save_path=${dir}`, '-q', '-S', '127.0.0.1:0', 'app.php'], {
    cwd: dir,
    env: { PATH: process.env.PATH, BACKEND: name },
  });
  return (await php.waitFor(/\((http:\S+)\) started/))[1] as string;
}

test.each([
  ["the README's first command", readmeCommand],
  ['the recipe for logins', () => recipe('My app logs people in')],
])('PHP keeps every login with %s', async (_, find) => {
  await expectSessionsToSurvive(find(), { start, logIn: browserLogIn() });
});

test("PHP keeps every login of clients that return only the app's cookie", async () => {
  const inside = recipe("My clients return only the app's cookie", { index: 1 });
  await expectSessionsToSurvive(inside, { start, logIn: browserLogIn('PHPSESSID') });
});
