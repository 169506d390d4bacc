import type { CoordinatorView } from '../../core/view.js';
import type { Brokers } from '../brokers.js';
import type { TopicNames } from '../topics/names.js';
import type { GroupAccess } from './access.js';
import type { Groups } from './groups.js';
import type { OffsetIndex } from './offset-index.js';

/** What the handlers of groups share. */
export interface GroupParts {
  readonly view: CoordinatorView;
  readonly names: TopicNames;
  readonly brokers: Brokers;
  readonly groups: Groups;
  readonly access: GroupAccess;
  readonly index: OffsetIndex;
}
