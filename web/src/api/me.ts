/** What the user may do, by the broker's own rules. It only decides what to offer: the broker checks again. */
import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import { Right, Rights } from '../../../src/core/users/rights.js';
import type { Permissions } from '../../../src/protocol/records.js';
import type { Identifier } from './identifiers.js';
import { ifAllowed } from './lookups.js';
import { call } from './session.js';
import type { ById, Flags, UserDetails } from './types.js';

export const ROOT_ID = 0;

export interface Me extends UserDetails {
  can(right: keyof typeof Right, streamId?: number, topicId?: number): boolean;
  /** Permissions go by id. Where only a name is known, this says whether any of them could apply. */
  might(right: keyof typeof Right, stream: Identifier, topic?: Identifier): boolean;
}

const camelCased = (flags: Flags = {}) =>
  Object.fromEntries(
    Object.entries(flags).map(([flag, isSet]) => [
      flag.replace(/_(.)/g, (_, letter) => letter.toUpperCase()),
      isSet,
    ]),
  );

function meOf(user: UserDetails): Me {
  const rights = new Rights({
    global: camelCased(user.permissions?.global),
    streams: Object.entries(user.permissions?.streams ?? {}).map(([streamId, stream]) => ({
      ...camelCased(stream),
      streamId: Number(streamId),
      topics: Object.entries(stream.topics ?? {}).map(([id, topic]) => ({
        ...camelCased(topic),
        topicId: Number(id),
      })),
    })),
  } as unknown as Permissions);
  const can: Me['can'] = (right, streamId, topicId) => rights.has(Right[right], streamId, topicId);
  const candidates = (given: Identifier | undefined, granted: ById<Flags> | undefined) =>
    typeof given === 'string' ? [undefined, ...Object.keys(granted ?? {}).map(Number)] : [given];
  const streams = user.permissions?.streams;
  const might: Me['might'] = (right, stream, topic) =>
    candidates(stream, streams).some((streamId) =>
      candidates(topic, streams?.[streamId ?? '']?.topics).some((topicId) => can(right, streamId, topicId)),
    );
  return { ...user, can, might };
}

/** Under a certificate that is tied to a stream, a user cannot read itself. The broker is left to refuse. */
export async function loadMe(id: number): Promise<Me> {
  const permissions = { global: { manage_streams: true }, streams: null };
  const confined = { id, username: `User ${id}`, status: 'active', created_at: 0, permissions } as const;
  return meOf((await ifAllowed(call<UserDetails>(`GET /users/${id}`))) ?? confined);
}

export const MeContext = createContext<Me | undefined>(undefined);
export const useMe = () => useContext(MeContext) as Me;
