/** What request/reply carries. Iggy has nothing like it, so only Galgo's client speaks it. */
import { type Fields, remainingBytes, sized } from './codec/codec.js';

/** Of a request or a reply: its headers and its payload together. */
export const MAX_PARCEL_BYTES = 1024 * 1024;

/** The broker reads neither part. */
export interface Parcel {
  readonly headers: Uint8Array;
  readonly payload: Uint8Array;
}

export interface TakenRequest extends Parcel {
  readonly requestId: number;
}

export const parcelFields: Fields<Parcel> = {
  headers: sized(remainingBytes),
  payload: sized(remainingBytes),
};

export function parcelBytes({ headers, payload }: Parcel): number {
  return headers.length + payload.length;
}

/** Why the parcel cannot be carried, if it cannot. */
export function oversizeOf(parcel: Parcel): string | undefined {
  const bytes = parcelBytes(parcel);
  if (bytes <= MAX_PARCEL_BYTES) return undefined;
  return `A request or a reply may have ${MAX_PARCEL_BYTES} bytes, not ${bytes}.`;
}
