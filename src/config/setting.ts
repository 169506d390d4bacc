import type { Kind } from './kinds.js';

export interface Setting<Value> extends Kind<Value> {
  /** As it is written in `configs/server.toml`. */
  readonly byDefault: string | number | boolean;
  /** The variables by which Apache Iggy sets the same thing. */
  readonly iggyVariables: readonly string[];
}

export function setting<Value>(
  kind: Kind<Value>,
  byDefault: Setting<Value>['byDefault'],
  ...iggyVariables: string[]
): Setting<Value> {
  return { ...kind, byDefault, iggyVariables };
}
