import { Composer, type CST, type ErrorCode, Lexer, type ParsedNode, Parser, type YAMLError } from 'yaml';
import type { Problem } from './problem.js';

export const MAX_DEPTH = 32;
export const TOO_DEEP = `nested too deeply: the limit is ${MAX_DEPTH} levels`;
export const IPV6_NEEDS_QUOTES = 'an IPv6 address in brackets needs quotes here';
export const HASH_COMMENTS = 'a comment starts with #';
const MAX_LEXEMES = 500_000;
const TOO_MANY = `too many values: the limit is ${MAX_LEXEMES} words, spaces and signs`;
const TAB = 'a tab is used for indentation; YAML needs spaces';
const JSON_START = /^\s*[{[]/;
const QUOTE_IT = 'if this is a value, put it in quotes';

/** The parser's own messages for these quote the file, and so could quote a secret. */
const MESSAGES: Partial<Record<ErrorCode, string>> = {
  BAD_ALIAS: `a bad alias or anchor; ${QUOTE_IT}`,
  BAD_COLLECTION_TYPE: `YAML tags are not supported; ${QUOTE_IT}`,
  BAD_DIRECTIVE: 'a bad % directive',
  BAD_DQ_ESCAPE: 'a bad \\ escape in double quotes; single quotes keep a backslash as it is',
  BAD_SCALAR_START: 'a value that starts with this character needs quotes',
  BLOCK_AS_IMPLICIT_KEY:
    'a mapping cannot start here; check the indentation, and quote a value that holds ": "',
  MULTILINE_IMPLICIT_KEY: 'expected "name: value"; check the indentation and the space after the colon',
  TAB_AS_INDENT: TAB,
  TAG_RESOLVE_FAILED: `YAML tags are not supported; ${QUOTE_IT}`,
  UNEXPECTED_TOKEN: `unexpected text; check the indentation and brackets, and ${QUOTE_IT}`,
};

/** Parses YAML or JSON, leaving every scalar as text. */
export function parseSyntax(text: string): { root: ParsedNode | null; problems: Problem[] } {
  const { tokens, stop } = tokenize(text);
  if (stop) return { root: null, problems: [stop] };
  const composer = new Composer({ schema: 'failsafe', merge: false, uniqueKeys: false });
  const [document, ...others] = composer.compose(tokens, true, text.length);
  if (!document) return { root: null, problems: [] };
  const unknownTags = document.warnings.filter(
    ({ code, pos }) => code === 'TAG_RESOLVE_FAILED' && !/^!!(int|float|bool|null)$/.test(text.slice(...pos)),
  );
  // One slip makes the parser stumble several times on its line.
  const byLine = new Map<number, Problem>();
  for (const error of [...[document, ...others].flatMap(({ errors }) => errors), ...unknownTags].slice(
    0,
    200,
  )) {
    const start = text.lastIndexOf('\n', error.pos[0] - 1) + 1;
    if (!byLine.has(start)) byLine.set(start, { offset: error.pos[0], message: explain(error, text, start) });
  }
  const problems = [...byLine.values()];
  // A closing `---` with nothing after it is harmless.
  const second = others.find(({ contents }) => contents && contents.range[1] > contents.range[0]);
  if (second)
    problems.push({ offset: second.range[0], message: 'the file holds more than one YAML document' });
  return { root: document.contents, problems };
}

function explain(error: YAMLError, text: string, lineStart: number): string {
  const line = text.slice(lineStart).split('\n', 1)[0] ?? '';
  if (/^ *\t/.test(line) && !JSON_START.test(text)) return TAB;
  if (text.startsWith('${', error.pos[0] - 1))
    return 'inside [ ] or { }, a value with a variable needs quotes';
  if (/\[[\da-f]*:[\da-f]*:[\da-f:.]*\]/i.test(line)) return IPV6_NEEDS_QUOTES;
  if (/(^ *|[:-])\u00A0/.test(line)) return 'a no-break space stands where YAML needs a plain space';
  if (/^\s*\/[/*]/.test(line)) return HASH_COMMENTS;
  if (line.startsWith('```')) return 'a Markdown fence is not YAML; remove this line';
  return MESSAGES[error.code] ?? error.message.replace(/^./, (first) => first.toLowerCase());
}

/** Drives the parser by hand, to give up early on what would take it long or overflow the stack. */
function tokenize(text: string): { tokens: CST.Token[]; stop?: Problem } {
  // Recovering from tabs takes the parser quadratic time.
  const tabs = JSON_START.test(text) ? [] : [...text.matchAll(/^\t+[^\s#]/gm)];
  if (tabs.length > 1000) return { tokens: [], stop: { offset: tabs[0]?.index ?? 0, message: TAB } };
  const parser = new Parser();
  const tokens: CST.Token[] = [];
  let lexemes = 0;
  for (const lexeme of new Lexer().lex(text)) {
    const { offset } = parser;
    tokens.push(...parser.next(lexeme));
    // The stack also holds the document and the value in hand.
    if (parser.stack.length > MAX_DEPTH + 2) return { tokens, stop: { offset, message: TOO_DEEP } };
    if (++lexemes > MAX_LEXEMES) return { tokens, stop: { offset, message: TOO_MANY } };
    // Each stray piece of text becomes a token of its own, and a hundred errors are enough.
    if (tokens.length > 100 && tokens.at(-1)?.type === 'error') break;
  }
  return { tokens: [...tokens, ...parser.end()] };
}
