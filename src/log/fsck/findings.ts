import type { LogStore } from '../log-store.js';

export interface Finding {
  /** A `note` is something that the next start deals with by itself. */
  readonly state: 'note' | 'damaged' | 'repaired';
  readonly file: string;
  readonly problem: string;
  /** What was done, or what will or can be. */
  readonly remedy: string;
}

export interface Totals {
  partitions: number;
  segments: number;
  messages: number;
  bytes: number;
}

/** One run over a directory. */
export interface Inspection {
  readonly store: LogStore;
  readonly repairs: boolean;
  readonly totals: Totals;
  found(finding: Finding): void;
}

export interface Fault {
  readonly state: 'note' | 'damaged';
  readonly file: string;
  readonly problem: string;
  readonly advice: string;
  /** Says what it did. */
  repair(): Promise<string>;
}

/** Repairs the fault if the run is to, and reports it either way. */
export async function handle(inspection: Inspection, fault: Fault): Promise<void> {
  const { state, file, problem, advice } = fault;
  if (inspection.repairs)
    inspection.found({ state: 'repaired', file, problem, remedy: await fault.repair() });
  else inspection.found({ state, file, problem, remedy: advice });
}
