import { createServerWire } from '../../dist/protocol/server-wire.js';
import { loginFrame } from '../support/frames.js';

export const newWire = (classicDialect = '0.8') =>
  createServerWire({ classicDialect, serverVersion: '1.2.3' });
export const decode = (wire, frame) => wire.decode(frame, 0, frame.length);
export const hex = (bytes) => Buffer.from(bytes).toString('hex');

export function loggedInWire(dialect) {
  const wire = newWire();
  const { error } = decode(wire, loginFrame(dialect));
  if (error) throw error;
  return wire;
}
