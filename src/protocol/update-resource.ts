/** Iggy 0.10's one command for updating a stream, topic or user, whose name and status are options. */
import { type Codec, counted, name, oneOf, struct, u8 } from './codec/codec.js';
import { malformed } from './codec/reader.js';
import type { Commands, OptionValue, UserStatus } from './commands.js';
import { BrokerError } from './errors.js';
import { readIdentifier, writeIdentifier } from './identifier.js';
import { options } from './options.js';

type Update = Commands['updateTopic' | 'updateStream' | 'updateUser'];

export const optionScope = oneOf('scope', 1, ['topic', 'stream', 'user']);

const patch = struct({ resetOptions: counted(u8, name), options });

function takeText(entries: Map<string, OptionValue>, key: string): string | undefined {
  const option = entries.get(key);
  if (option === undefined) return undefined;
  if (option.kind !== 'string')
    throw new BrokerError('invalidOptionValue', `The option ${key} must be a string.`);
  entries.delete(key);
  return option.value;
}

function takeStatus(entries: Map<string, OptionValue>): UserStatus | undefined {
  const status = takeText(entries, 'status')?.toLowerCase();
  if (status === undefined || status === 'active' || status === 'inactive') return status;
  throw new BrokerError('invalidOptionValue', 'The option status must be active or inactive.');
}

export const updateResource: Codec<Update> = {
  read(reader) {
    const scope = optionScope.read(reader);
    const first = readIdentifier(reader);
    const topic = scope === 'topic' ? readIdentifier(reader) : undefined;
    const { resetOptions, options: given } = patch.read(reader);
    const keyCount = resetOptions.length + given.size;
    if (keyCount === 0) throw malformed('An update must change something.');
    if (new Set([...resetOptions, ...given.keys()]).size < keyCount)
      throw malformed('An update names a key twice.');

    const entries = new Map(given);
    const changes = { options: entries, resetOptions, refusesCreateOnlyOptions: true };
    if (scope === 'user') {
      const username = takeText(entries, 'username');
      return { kind: 'updateUser', user: first, username, status: takeStatus(entries), ...changes };
    }
    const named = { stream: first, name: takeText(entries, 'name'), ...changes };
    return topic === undefined
      ? { kind: 'updateStream', ...named }
      : { kind: 'updateTopic', topic, ...named };
  },

  write(writer, update) {
    const entries = new Map(update.options);
    const putText = (key: string, value: string | undefined) => {
      if (value !== undefined) entries.set(key, { kind: 'string', value });
    };
    if (update.kind === 'updateUser') {
      optionScope.write(writer, 'user');
      writeIdentifier(writer, update.user);
      putText('username', update.username);
      putText('status', update.status);
    } else {
      optionScope.write(writer, update.kind === 'updateTopic' ? 'topic' : 'stream');
      writeIdentifier(writer, update.stream);
      if (update.kind === 'updateTopic') writeIdentifier(writer, update.topic);
      putText('name', update.name);
    }
    patch.write(writer, { resetOptions: update.resetOptions, options: entries });
  },
};
