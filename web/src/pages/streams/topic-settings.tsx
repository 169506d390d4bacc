import { jsonOf, path } from '../../api/http.js';
import type { Identifier } from '../../api/identifiers.js';
import { call, openAsUser } from '../../api/session.js';
import type { Topic, TopicDetails } from '../../api/types.js';
import { plural, size } from '../../lib/format.js';
import { newName, quoted, shownName } from '../../lib/names.js';
import { go } from '../../lib/router.js';
import { FormDialog } from '../../ui/dialog.js';
import { editsOf } from '../../ui/edits.js';
import { Input, Select, type Values } from '../../ui/form.js';
import { Card, Facts } from '../../ui/layout.js';
import { requireAgreement } from '../../ui/question.js';
import { streamHref } from './addresses.js';
import { retentionLosses } from './retention.js';
import { COMPACTION, deletes, EXPIRY, isCompacted, MAX_SIZE, SETTINGS, type Setting } from './settings.js';
import { NAME } from './stored.js';

const EDITABLE = SETTINGS.filter(({ isEditable }) => isEditable);

interface Compacted {
  readonly removedMessages: number;
  readonly bytesBefore: number;
  readonly bytesAfter: number;
}

function SettingFields({ settings, topic }: { settings: readonly Setting[]; topic?: Topic }) {
  const field = (setting: Setting) => {
    const { key, label, hint } = setting;
    const common = { key, name: key, label, hint };
    const initial = topic ? setting.textOf(topic) : '';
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

export function NewTopic({ stream }: { stream: Identifier }) {
  const create = async (values: Values) => {
    const given = SETTINGS.filter(({ key }) => values(key).trim() !== '');
    const { id, name } = await call<Topic>(path`POST /streams/${stream}/topics`, {
      name: newName(values('name')),
      partitions_count: Number(values('partitions_count')),
      options: Object.fromEntries(given.map(({ key, read }) => [key, read(values(key))])),
    });
    go(streamHref(stream, id));
    return `Created the topic ${quoted(name)}.`;
  };
  return (
    <FormDialog title="New topic" submit="Create" isWide onSubmit={create}>
      <div class="pairs">
        <Input label="Name" name="name" required />
        <Input label="Partitions" name="partitions_count" type="number" min={1} defaultValue="1" required />
      </div>
      <SettingFields settings={SETTINGS} />
    </FormDialog>
  );
}

export function EditTopic({ topic, path: topicPath }: { topic: TopicDetails; path: string }) {
  const save = async (values: Values) => {
    const reload = () => call<TopicDetails>(`GET ${topicPath}`);
    const { edits, current } = await editsOf<TopicDetails>([NAME, ...EDITABLE], values, topic, reload);
    const { name, ...options } = edits;
    await requireAgreement({
      title: 'Keep fewer messages?',
      verb: 'Save and delete',
      consequences: await retentionLosses(topicPath, current, options),
    });
    await call(`PUT ${topicPath}`, { name, options });
    return 'Saved the topic.';
  };
  return (
    <FormDialog title="Edit the topic" submit="Save" isWide onSubmit={save}>
      <Input label="Name" name="name" defaultValue={topic.name} required />
      <SettingFields settings={EDITABLE} topic={topic} />
    </FormDialog>
  );
}

export function CompactTopic({ stream, topic }: { stream: Identifier; topic: Topic }) {
  const compact = async () => {
    // It takes as long as the topic is large, so it has no time limit.
    const sending = { body: { stream, topic: topic.id }, signal: new AbortController().signal };
    const response = await openAsUser('POST /manage/topics.compact', sending);
    const { removedMessages, bytesBefore, bytesAfter } = await jsonOf<Compacted>(response);
    const freed = size(Math.max(0, bytesBefore - bytesAfter));
    return `Compacted the topic: removed ${plural(removedMessages, 'message')} and freed ${freed}.`;
  };
  return (
    <FormDialog title="Compact this topic now?" submit="Compact" onSubmit={compact}>
      <p class="subject">{shownName(topic.name)}</p>
      <p>
        Messages that a later one with the same key has replaced are deleted for good. The rest keep their
        offsets.
      </p>
    </FormDialog>
  );
}

function noteOn(setting: Setting, topic: Topic): string | undefined {
  const { key, isEditable } = setting;
  const isUnused = COMPACTION.includes(setting)
    ? !isCompacted(topic)
    : [EXPIRY, MAX_SIZE].includes(setting) && !deletes(topic.options.cleanup?.value);
  if (isUnused) return 'unused with this cleanup';
  if (key === 'segment_size' && !topic.options[key]?.explicit) return 'set to suit the limits';
  return isEditable ? undefined : 'fixed at creation';
}

export function TopicSettings({ topic }: { topic: Topic }) {
  return (
    <Card>
      <Facts
        facts={SETTINGS.map((setting) => [setting.label, setting.textOf(topic), noteOn(setting, topic)])}
      />
    </Card>
  );
}
