/** What passes between a guest's thread and the supervisor's. */
import type { MessagePort } from 'node:worker_threads';
import type { CallName, Status } from '../abi.js';
import type { ArgumentValue } from '../arguments.js';
import type { CapabilityName } from '../capabilities.js';

/** A handle whose reads or writes go straight to a channel's memory. */
export interface ChannelGrant {
  readonly handle: number;
  readonly memory: SharedArrayBuffer;
  readonly isReader: boolean;
}

export interface GuestSetup {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly entrypoint: string;
  readonly args: readonly ArgumentValue[];
  readonly channels: readonly ChannelGrant[];
  readonly granted: readonly CapabilityName[];
  readonly maxMemoryBytes: number;
  readonly bells: Int32Array;
  readonly seat: number;
  readonly words: Int32Array;
  /** Carries one `GuestCall` at a time, and its `Answer`. */
  readonly port: MessagePort;
}

export interface GuestCall {
  readonly name: CallName;
  readonly args: readonly unknown[];
}

export type Result = number | Uint8Array | ChannelGrant;
export type Answer =
  { readonly result: Result } | { readonly status: keyof typeof Status; readonly message: string };

export type GuestEvent =
  { readonly slowed: string } | { readonly exitCode: number } | { readonly failure: string };
