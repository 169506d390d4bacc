/** Finds where a client's frames end, and which of the two framings they use. */
import { malformed } from './codec/reader.js';
import { ClassicFrame, FrameType, Header } from './frames.js';

const HTTP_STARTS = /^(GET |PUT |POST|HEAD|DELE|OPTI|PATC|CONN|TRAC|PRI )/;
/** A client starts with a ping or a login, far below this. Text read as a length is far above. */
const MAX_FIRST_FRAME_BYTES = 1 << 24;

/** Takes a connection's first four bytes: zeros in a header, and never zeros in a classic length. */
export function startsClassic(bytes: Buffer, at: number): boolean {
  if (HTTP_STARTS.test(bytes.toString('latin1', at, at + 4))) {
    throw malformed("The client speaks HTTP, but this port takes Iggy's binary protocol.");
  }
  const length = bytes.readUInt32LE(at);
  const minorVersion = (length >>> 16) & 0xff;
  if ((length & 0xffff) === 0x0316 && minorVersion >= 1 && minorVersion <= 4) {
    throw malformed('The client speaks TLS, but this port takes plain TCP.');
  }
  if (length >= MAX_FIRST_FRAME_BYTES) {
    // Kafka's lengths are big-endian, and its first request is short.
    const advice = (length & 0xffff) === 0 ? " Kafka's clients have a port of their own, kafka.address." : '';
    throw malformed(`The client's first bytes are not Iggy's protocol.${advice}`);
  }
  return length !== 0;
}

export function classicFrameBytes(view: DataView, at: number, available: number): number {
  if (available < ClassicFrame.codeAt) return 0;
  const frameBytes = view.getUint32(at + ClassicFrame.requestLengthAt, true) + ClassicFrame.codeAt;
  if (frameBytes < ClassicFrame.sizeBytes) throw malformed('A request is too short to hold a command code.');
  return frameBytes;
}

export function headedFrameBytes(view: DataView, at: number, available: number): number {
  if (available <= Header.typeAt) return 0;
  if (view.getUint8(at + Header.typeAt) !== FrameType.request)
    throw malformed('A frame is not an Iggy request.');
  const frameBytes = view.getUint32(at + Header.frameBytesAt, true);
  if (frameBytes < Header.sizeBytes)
    throw malformed(`A frame of ${frameBytes} bytes cannot hold its header.`);
  return frameBytes;
}
