/** Works out from a client's bytes which Iggy release it speaks, and refuses the rest. */
import { ClassicFrame, ClassicIndexEntry, FrameFormat, LegacyFrame } from '../kernel/layouts.js';
import type { Reader } from './codec/reader.js';
import { type Dialect, Dialects } from './dialects.js';
import { BrokerError } from './errors.js';

export const GALGO_SDK_NAME = 'galgo';
/** After the version of Galgo's SDK it asks for keyed frames, and after the broker's it grants them. */
export const KEYS_SUFFIX = '+keys';
/** A node of a cluster puts it after its version, and before `KEYS_SUFFIX`, for Galgo's SDK. */
export const CLUSTER_SUFFIX = '+cluster';

function protocolVersion(minor: number, patch: number): number {
  return (minor << 10) | patch;
}

export const ProtocolVersion = {
  /** Iggy 0.9, released or not. */
  oldest: protocolVersion(11, 0),
  /** Iggy 0.10. */
  current: protocolVersion(12, 0),
  /** The last pre-releases of Iggy 0.10. Those between these numbers have other layouts. */
  preRelease: protocolVersion(12, 2),
} as const;

function unsupported(what: string): BrokerError {
  return new BrokerError(
    'incompatibleProtocolVersion',
    `${what}. Galgo serves the clients of Iggy 0.6 to 0.10.`,
  );
}

export function dialectOfRegistration(version: number, sdkName: string, sdkVersion: string): Dialect {
  if (version === ProtocolVersion.oldest) return Dialects['0.9'];
  if (version === ProtocolVersion.current || version === ProtocolVersion.preRelease) {
    if (sdkName !== GALGO_SDK_NAME) return Dialects['0.10'];
    return sdkVersion.endsWith(KEYS_SUFFIX) ? Dialects.galgoKeyed : Dialects.galgo;
  }
  const dotted = `${version >>> 20}.${(version >>> 10) & 1023}.${version & 1023}`;
  throw unsupported(
    `The client ${JSON.stringify(`${sdkName} ${sdkVersion}`)} speaks Iggy protocol ${dotted}`,
  );
}

/** Undefined if clients of several dialects log in with these words. */
export function dialectOfLogin(version: string, context: string): Dialect | undefined {
  const java = /iggy-java-sdk\/0\.(\d+)/.exec(`${version} ${context}`);
  if (java) return java[1] === '7' ? Dialects['0.7'] : Dialects['0.8'];
  // Iggy 0.5's Java SDK says the same; its first poll or create gives it away.
  if (context === 'java-sdk') return Dialects['0.6'];
  if (context === 'csharp-sdk') return version === '0.5.0' ? undefined : Dialects['0.8'];

  // What is left is the Rust SDK, whose version is two ahead of its server's, or Go's 0.8.0.
  const minor = Number(/^0\.(\d{1,3})\.\d{1,4}(-[\w.]{1,20})?$/.exec(version)?.[1]);
  if (context !== '' || version === '0.8.0' || Number.isNaN(minor)) return undefined;
  if (minor < 8) {
    throw unsupported(`The client's SDK ${version} is for Iggy ${minor === 7 ? '0.5' : '0.4 or older'}`);
  }
  if (minor === 8) return Dialects['0.6'];
  return minor === 9 ? Dialects['0.7'] : Dialects['0.8'];
}

/** `partitionBytes` is the room that a classic poll or offset command leaves for its partition. */
export function refuseBarePartitionId(partitionBytes: number): void {
  if (partitionBytes === 4) throw unsupported('The client names partitions as Iggy 0.5 and older do');
}

/** The first index entry and the first message's own lengths give the size of a message header. */
export function classicSendFormat(reader: Reader, count: number): FrameFormat {
  const view = reader.view;
  const indexAt = reader.skip(count * ClassicIndexEntry.sizeBytes);
  const messageAt = reader.skip(LegacyFrame.sizeBytes);
  const headerBytes =
    view.getUint32(indexAt + ClassicIndexEntry.endAt, true) -
    view.getUint32(messageAt + ClassicFrame.userHeadersBytesAt, true) -
    view.getUint32(messageAt + ClassicFrame.payloadBytesAt, true);
  if (headerBytes === ClassicFrame.sizeBytes) return FrameFormat.classic;
  if (headerBytes === LegacyFrame.sizeBytes) return FrameFormat.legacy;
  throw new BrokerError(
    'invalidMessagesSize',
    "A send's index disagrees with the size of its first message.",
  );
}
