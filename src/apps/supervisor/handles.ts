/** What a guest holds. A handle means something only in its own guest's table, so none can be forged. */
import { AppError, badHandle } from '../abi.js';
import { type Control, MAX_HANDLES, slotOf } from '../control.js';

export abstract class Resource {
  /** To be called when `isReady` may have changed. */
  onChange = () => {};

  /** Whether reading it would not wait. */
  get isReady(): boolean {
    return true;
  }

  close(): unknown {
    return undefined;
  }
}

export interface ResourceKind<Held extends Resource> {
  new (...args: never[]): Held;
  /** With its article. */
  readonly label: string;
  /** How many one guest may hold, for those that cost memory or sockets. */
  readonly maxHeld?: number;
}

/** Things that arrive for a guest. Whoever pushes keeps it bounded. */
export abstract class Inbox<Item> extends Resource {
  protected readonly items: Item[] = [];
  #end: Error | undefined;

  override get isReady(): boolean {
    return this.items.length > 0 || this.#end !== undefined;
  }

  get hasEnded(): boolean {
    return this.#end !== undefined;
  }

  push(item: Item): void {
    this.items.push(item);
    this.onChange();
  }

  /** What has arrived can still be taken, and then this is thrown. */
  end(reason: Error): void {
    this.#end ??= reason;
    this.onChange();
  }

  take(): Item {
    const item = this.items.shift();
    this.onChange();
    if (item === undefined) throw this.#end ?? new AppError('timeout', 'What had arrived was withdrawn.');
    return item;
  }

  protected withdraw(item: Item): void {
    if (this.items.includes(item)) this.items.splice(this.items.indexOf(item), 1);
    this.onChange();
  }
}

const MAX_SERIAL = 2 ** 31 / MAX_HANDLES - 1;

export class Handles {
  readonly #control: Control;
  readonly #held = new Map<number, Resource>();
  #serial = 0;
  #isClosed = false;

  constructor(control: Control) {
    this.#control = control;
  }

  all<Held extends Resource>(kind: ResourceKind<Held>): Held[] {
    return [...this.#held.values()].filter((resource): resource is Held => resource instanceof kind);
  }

  /** Call it before taking or opening what `add` would then have to close. */
  checkRoom(kind: Pick<ResourceKind<Resource>, 'label' | 'maxHeld'>): void {
    if (this.#isClosed) throw new AppError('stopping', 'The application has ended.');
    if (this.#held.size === MAX_HANDLES)
      throw new AppError('limit', `An application may hold ${MAX_HANDLES} handles.`);
    if (kind.maxHeld !== undefined && this.all(kind as ResourceKind<Resource>).length >= kind.maxHeld) {
      throw new AppError('limit', `An application may hold ${kind.maxHeld} handles to ${kind.label}.`);
    }
  }

  /** Closes the resource if there is no room for it. */
  add(resource: Resource): number {
    try {
      this.checkRoom(resource.constructor as ResourceKind<Resource>);
    } catch (error) {
      void closeQuietly(resource);
      throw error;
    }
    const taken = new Set([...this.#held.keys()].map(slotOf));
    let slot = 0;
    while (taken.has(slot)) slot++;
    // The serial number keeps a closed handle from meaning the slot's next resource.
    this.#serial = (this.#serial % MAX_SERIAL) + 1;
    const handle = this.#serial * MAX_HANDLES + slot;
    this.#held.set(handle, resource);
    this.#control.setHeld(handle, true);
    resource.onChange = () => this.#control.setReady(handle, resource.isReady);
    resource.onChange();
    return handle;
  }

  get<Kinds extends readonly ResourceKind<Resource>[]>(
    handle: number,
    ...kinds: Kinds
  ): InstanceType<Kinds[number]> {
    const resource = this.#held.get(handle);
    if (resource && (kinds.length === 0 || kinds.some((kind) => resource instanceof kind))) {
      return resource as InstanceType<Kinds[number]>;
    }
    throw badHandle(handle, kinds.map(({ label }) => label).join(' or ') || 'anything');
  }

  async close(handle: number): Promise<void> {
    const resource: Resource = this.get(handle);
    this.#held.delete(handle);
    this.#control.setHeld(handle, false);
    resource.onChange = () => {};
    await closeQuietly(resource);
  }

  async closeAll(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#held.keys()].map((handle) => this.close(handle)));
  }
}

/** The guest has let go of it, so there is nobody to tell of a failure. */
async function closeQuietly(resource: Resource): Promise<void> {
  try {
    await resource.close();
  } catch {}
}
