import { z } from 'zod';
import { configSchema } from './schema.js';

/** The text of config/ringway.schema.json. Editors get the documented spellings only. */
export function renderJsonSchema(): string {
  const { properties, ...rest } = z.toJSONSchema(configSchema, {
    io: 'input',
    target: 'draft-7',
    unrepresentable: 'any',
  });
  const schema = {
    title: 'Ringway configuration',
    ...rest,
    anyOf: [{ required: ['upstreams'] }, { required: ['routes'] }],
    patternProperties: { '^x-': { description: 'Ignored: a place for YAML anchors.' } },
    properties: { $schema: { type: 'string' }, ...properties },
  };
  return `${JSON.stringify(schema, null, 2)}\n`;
}
