/** Fields by path. `a.b` is `b` inside `a`, unless there is a field of that very name. Nothing is changed in place. */
import { type Fields, isFields } from './json.js';
import { BadRecord } from './plugin.js';

export function asFields(value: unknown, what = 'It'): Fields {
  if (isFields(value)) return value;
  throw new BadRecord(`${what} is not a JSON object.`);
}

function split(fields: Fields, path: string): [name: string, rest?: string] {
  const dotAt = path.indexOf('.');
  return dotAt < 0 || Object.hasOwn(fields, path) ? [path] : [path.slice(0, dotAt), path.slice(dotAt + 1)];
}

const own = (fields: Fields, name: string) => (Object.hasOwn(fields, name) ? fields[name] : undefined);

export function fieldOf(value: unknown, path: string): unknown {
  if (!isFields(value)) return undefined;
  const [name, rest] = split(value, path);
  return rest === undefined ? own(value, name) : fieldOf(own(value, name), rest);
}

export function withField(fields: Fields, path: string, value: unknown): Fields {
  const [name, rest] = split(fields, path);
  if (rest === undefined) return { ...fields, [name]: value };
  return {
    ...fields,
    [name]: withField(asFields(own(fields, name) ?? {}, `The field ${name}`), rest, value),
  };
}

export function withoutField(fields: Fields, path: string): Fields {
  const [name, rest] = split(fields, path);
  if (rest === undefined) {
    const { [name]: _, ...others } = fields;
    return others;
  }
  const inner = own(fields, name);
  return isFields(inner) ? { ...fields, [name]: withoutField(inner, rest) } : fields;
}
