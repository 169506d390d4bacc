import { formatDuration, formatSize } from '../../../../src/core/config/quantities.js';
import { path } from '../../api/http.js';
import { call } from '../../api/session.js';
import type { Topic } from '../../api/types.js';
import { go, href } from '../../lib/router.js';
import { FormDialog } from '../../ui/dialog.js';
import { Input, Select, type Values } from '../../ui/form.js';
import { Card, Facts } from '../../ui/layout.js';

interface Setting {
  readonly key: string;
  readonly label: string;
  readonly hint?: string;
  readonly choices?: readonly string[];
  readonly format?: (value: number) => string;
  readonly isEditable?: boolean;
}

const SETTINGS: readonly Setting[] = [
  {
    key: 'message_expiry',
    label: 'Keep messages for',
    hint: 'Such as “7 days”, or “unlimited”.',
    format: (micros) => formatDuration(micros / 1000),
    isEditable: true,
  },
  {
    key: 'max_topic_size',
    label: 'Largest size',
    hint: 'Such as “10 GiB”, or “unlimited”.',
    format: formatSize,
    isEditable: true,
  },
  {
    key: 'durability',
    label: 'Durability',
    hint: '“persisted” waits for the disk.',
    choices: ['replicated', 'persisted'],
  },
  {
    key: 'deduplication',
    label: 'Deduplication',
    hint: 'Drops a message whose id was just seen.',
    choices: ['false', 'true'],
    isEditable: true,
  },
  { key: 'compression_algorithm', label: 'Compression', choices: ['none', 'gzip'], isEditable: true },
  { key: 'key_hash', label: 'Key hash', choices: ['murmur3', 'xxh32'] },
  { key: 'segment_size', label: 'Segment size', hint: 'From 1 MiB to 1 GiB.', format: formatSize },
];
const EDITABLE = SETTINGS.filter(({ isEditable }) => isEditable);

function textOf({ key, format }: Setting, topic: Topic): string {
  const value = topic.options[key]?.value ?? '';
  if (!format) return value;
  return Number(value) >= 2 ** 64 ? 'unlimited' : format(Number(value));
}

function SettingFields({ settings, topic }: { settings: readonly Setting[]; topic?: Topic }) {
  const field = (setting: Setting) => {
    const { key, label, hint } = setting;
    const common = { key, name: key, label, hint };
    const initial = topic ? textOf(setting, topic) : '';
    if (!setting.choices)
      return <Input {...common} defaultValue={initial} placeholder="The broker's default" />;
    const choices = setting.choices.map((choice) => [choice, choice] as const);
    return (
      <Select
        {...common}
        initial={initial}
        choices={topic ? choices : [['', "The broker's default"], ...choices]}
      />
    );
  };
  return <div class="pairs">{settings.map(field)}</div>;
}

/** Only those that were changed, since a size is rounded to be shown. The broker reads the text. */
function changedOptions(settings: readonly Setting[], values: Values, topic?: Topic) {
  const changed = settings.filter(
    (setting) => values(setting.key).trim() !== (topic ? textOf(setting, topic) : ''),
  );
  // The broker would take these for microseconds and bytes, and delete nearly everything.
  const bare = changed.find(({ key, format }) => format && /^\d+$/.test(values(key).trim()));
  if (bare) throw new Error(`“${bare.label}” needs a unit. ${bare.hint}`);
  return Object.fromEntries(changed.map(({ key }) => [key, values(key).trim() || 'default']));
}

export function NewTopic({ stream }: { stream: string }) {
  const create = async (values: Values) => {
    const { id, name } = await call<Topic>(path`POST /streams/${stream}/topics`, {
      name: values('name'),
      partitions_count: Number(values('partitions')),
      options: changedOptions(SETTINGS, values),
    });
    go(href('streams', stream, 'topics', id));
    return `Created the topic “${name}”.`;
  };
  return (
    <FormDialog title="New topic" submit="Create" isWide onSubmit={create}>
      <div class="pairs">
        <Input label="Name" name="name" required />
        <Input label="Partitions" name="partitions" type="number" min={1} defaultValue="1" required />
      </div>
      <SettingFields settings={SETTINGS} />
    </FormDialog>
  );
}

export function EditTopic({ topic, path: topicPath }: { topic: Topic; path: string }) {
  const save = async (values: Values) => {
    await call(`PUT ${topicPath}`, {
      name: values('name'),
      options: changedOptions(EDITABLE, values, topic),
    });
    return 'Saved the topic.';
  };
  return (
    <FormDialog title="Edit the topic" submit="Save" isWide onSubmit={save}>
      <Input label="Name" name="name" defaultValue={topic.name} required />
      <SettingFields settings={EDITABLE} topic={topic} />
    </FormDialog>
  );
}

export function TopicSettings({ topic }: { topic: Topic }) {
  return (
    <Card>
      <Facts
        facts={SETTINGS.map((setting) => [
          setting.label,
          textOf(setting, topic),
          setting.isEditable ? undefined : 'fixed at creation',
        ])}
      />
    </Card>
  );
}
