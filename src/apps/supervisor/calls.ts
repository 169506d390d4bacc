/** The host calls that the supervisor answers. The guest's thread has checked that it has their capability. */
import type { CallName, LocalCallName } from '../abi.js';
import { channelCalls } from './channels.js';
import { childCalls } from './children.js';
import { directoryCalls } from './directory.js';
import { HttpListener, httpCalls } from './http.js';
import { logCalls } from './log.js';
import { QuicPort, quicCalls } from './quic.js';
import { requestCalls } from './requests.js';
import type { Calls } from './run.js';
import { tlsCalls } from './tls.js';
import { topicCalls } from './topics.js';
import { wiringCalls } from './wiring.js';

export const CALLS: Calls<Exclude<CallName, LocalCallName>> = {
  handle_close: (run, handle) => run.handles.close(handle),
  listener_port: (run, handle) => run.handles.get(handle, HttpListener, QuicPort).port,
  ...logCalls,
  ...topicCalls,
  ...requestCalls,
  ...channelCalls,
  ...childCalls,
  ...directoryCalls,
  ...wiringCalls,
  ...tlsCalls,
  ...httpCalls,
  ...quicCalls,
};
