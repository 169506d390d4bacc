/** The parts of the REST API's replies that the dashboard reads. */
export interface Stored {
  readonly id: number;
  readonly created_at: number;
  readonly size: string;
  readonly messages_count: number;
}

export interface Stream extends Stored {
  readonly name: string;
  readonly topics_count: number;
}

export interface StreamDetails extends Stream {
  readonly topics: readonly Topic[];
}

export interface Topic extends Stored {
  readonly name: string;
  readonly partitions_count: number;
  readonly options: Readonly<Record<string, { value: string; explicit: boolean }>>;
}

export interface Partition extends Stored {
  readonly context: { readonly incarnation: number };
  readonly segments_count: number;
  readonly current_offset: number;
}

export interface TopicDetails extends Topic {
  readonly partitions: readonly Partition[];
}

export interface Group {
  readonly id: number;
  readonly name: string;
  readonly partitions_count: number;
  readonly members_count: number;
}

export interface GroupDetails extends Group {
  readonly members: readonly { id: number; partitions: readonly number[] }[];
}

export type Flags = Readonly<Record<string, unknown>>;
export type ById<Item> = Readonly<Record<string, Item>> | null;
export type StreamPermissions = Flags & { readonly topics?: ById<Flags> };

export interface Permissions {
  readonly global: Flags;
  readonly streams: ById<StreamPermissions>;
}

export interface User {
  readonly id: number;
  readonly created_at: number;
  readonly username: string;
  readonly status: 'active' | 'inactive';
}

export interface UserDetails extends User {
  readonly permissions: Permissions | null;
}

export interface Client {
  readonly client_id: number;
  readonly user_id: number | null;
  readonly address: string;
  readonly transport: string;
  readonly consumer_groups_count: number;
}

export interface HeaderField {
  readonly kind: string;
  /** Base64. */
  readonly value: string;
}

/** A string holds headers that a client encrypted. */
export type UserHeaders = readonly { key: HeaderField; value: HeaderField }[] | string;
