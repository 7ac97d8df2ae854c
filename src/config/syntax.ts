import { CST, type ErrorCode, Lexer, type ParsedNode, parseDocument, type YAMLError } from 'yaml';

/** A mistake at a character offset in the file. */
export interface Flaw {
  offset: number;
  message: string;
}

export const MAX_DEPTH = 32;
export const TOO_DEEP = `nested too deeply: the limit is ${MAX_DEPTH} levels`;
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
  MULTIPLE_DOCS: 'the file holds more than one YAML document',
  RESOURCE_EXHAUSTION: TOO_DEEP,
  TAB_AS_INDENT: 'a tab is used for indentation; YAML needs spaces',
  TAG_RESOLVE_FAILED: `YAML tags are not supported; ${QUOTE_IT}`,
  UNEXPECTED_TOKEN: `unexpected text; check the indentation and brackets, and ${QUOTE_IT}`,
};

/** Parses YAML or JSON, leaving every scalar as text. */
export function parseSyntax(text: string): { root: ParsedNode | null; flaws: Flaw[] } {
  const tooDeep = findDeepNesting(text);
  if (tooDeep !== undefined) return { root: null, flaws: [{ offset: tooDeep, message: TOO_DEEP }] };
  const document = parseDocument(text, {
    schema: 'failsafe',
    merge: false,
    uniqueKeys: false,
    prettyErrors: false,
  });
  const unknownTags = document.warnings.filter(
    ({ code, pos }) => code === 'TAG_RESOLVE_FAILED' && !/^!!(int|float|bool|null)$/.test(text.slice(...pos)),
  );
  // One slip makes the parser stumble several times on its line.
  const byLine = new Map<number, Flaw>();
  for (const error of [...document.errors, ...unknownTags].slice(0, 200)) {
    const start = text.lastIndexOf('\n', error.pos[0] - 1) + 1;
    if (!byLine.has(start)) byLine.set(start, { offset: error.pos[0], message: explain(error, text, start) });
  }
  return { root: document.contents, flaws: [...byLine.values()] };
}

function explain(error: YAMLError, text: string, lineStart: number): string {
  const line = text.slice(lineStart).split('\n', 1)[0] ?? '';
  if (/^ *\t/.test(line) && !/^\s*[{[]/.test(text)) return MESSAGES.TAB_AS_INDENT as string;
  if (text.startsWith('${', error.pos[0] - 1))
    return 'inside [ ] or { }, a value with a variable needs quotes';
  if (/(^ *|[:-])\u00A0/.test(line)) return 'a no-break space stands where YAML needs a plain space';
  if (/^\s*\/[/*]/.test(line)) return 'a comment starts with #';
  if (line.startsWith('```')) return 'a Markdown fence is not YAML; remove this line';
  return MESSAGES[error.code] ?? error.message.replace(/^./, (first) => first.toLowerCase());
}

/** Found before parsing, which is slow on deep nesting and recurses. */
function findDeepNesting(text: string): number | undefined {
  let offset = 0;
  let brackets = 0;
  let dashes = 0;
  for (const token of new Lexer().lex(text)) {
    if (token === CST.DOCUMENT || token === CST.SCALAR || token === CST.FLOW_END) continue;
    if (token === '[' || token === '{') brackets++;
    else if (token === ']' || token === '}') brackets = Math.max(0, brackets - 1);
    else if (token === '-' || token === '?') dashes++;
    else if (token === '\n') dashes = 0;
    if (brackets > MAX_DEPTH || (brackets === 0 && dashes > MAX_DEPTH)) return offset;
    offset += token.length;
  }
  return undefined;
}
