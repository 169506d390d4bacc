import { z } from 'zod';
import { NAMED_KINDS } from '../core/catalog/digits.js';
import { failure } from './failures.js';
import { JSON_TYPE, pathParameters, type Route, statusOf } from './route.js';

function inputSchema(schema: z.ZodType) {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, {
    io: 'input',
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }) {
      if (zodSchema instanceof z.ZodBigInt) jsonSchema.type = 'integer';
    },
  });
  return rest;
}

function parameter(place: 'path' | 'query', name: string, schema: z.ZodType) {
  return { name, in: place, required: !schema.safeParse(undefined).success, schema: inputSchema(schema) };
}

const reading = z
  .string()
  .optional()
  .describe('What digits stand for: id, name, or a list such as stream:id,topic:name.');

function operation(route: Route) {
  const inPath = Object.entries(pathParameters.shape).filter(([name]) =>
    route.path.split('/').includes(`:${name}`),
  );
  const bodies = Object.entries(route.messageBodies ?? (route.body ? { [JSON_TYPE]: route.body } : {}));
  const content = Object.fromEntries(bodies.map(([type, schema]) => [type, { schema: inputSchema(schema) }]));
  const { reply } = route;
  return {
    summary: route.summary,
    security: route.isPublic ? [] : undefined,
    parameters: [
      ...inPath.map(([name, schema]) => parameter('path', name, schema)),
      ...Object.entries(route.query?.shape ?? {}).map(([name, schema]) => parameter('query', name, schema)),
      ...(NAMED_KINDS.some((kind) => route.path.includes(`:${kind}`))
        ? [parameter('query', 'by', reading)]
        : []),
    ],
    requestBody: bodies.length > 0 ? { required: true, content } : undefined,
    responses: {
      [statusOf(route)]: {
        description: 'Done.',
        content: reply && { [reply.type ?? JSON_TYPE]: { schema: reply.schema } },
      },
      default: { $ref: '#/components/responses/failure' },
    },
  };
}

export function openApiDocument(routes: readonly Route[], version: string): object {
  const paths: Record<string, object> = {};
  for (const route of routes.filter(({ isUnlisted }) => !isUnlisted)) {
    const path = route.path.replace(/:(\w+)/g, '{$1}');
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operation(route) };
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Galgo', version, description: 'Integers may have 64 or 128 bits, and are exact.' },
    security: [{ jwt: [] }],
    paths,
    components: {
      securitySchemes: { jwt: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } },
      responses: {
        failure: { description: 'Refused or failed.', content: { [JSON_TYPE]: { schema: failure.schema } } },
      },
    },
  };
}
