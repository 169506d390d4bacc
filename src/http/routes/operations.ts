import { z } from 'zod';
import { joined } from '../body.js';
import { bodyText } from '../inputs.js';
import { type Route, route } from '../route.js';

const SUMMARIES = {
  inspect: 'Run a named operation that only reads',
  manage: 'Run a named operation that changes something',
};

export const operationRoutes: readonly Route[] = (['inspect', 'manage'] as const).map((kind) =>
  route(
    `POST /${kind}/:name`,
    {
      summary: SUMMARIES[kind],
      runs: kind,
      uncheckedBodyBytes: 4096,
      messageBodies: { 'application/json': z.looseObject({}) },
      reply: { schema: {} },
    },
    ({ path, body }, exchange) => exchange.run({ kind, name: path.name, input: bodyText(joined(body)) }),
  ),
);
