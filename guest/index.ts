export { Channel, ChannelReader, WhenFull } from './channels';
export { Child, Ending, Exit } from './children';
export { directory, singleton, wire } from './directory';
export { HttpClient, HttpRequest, HttpResponse, HttpServer } from './http';
export { log } from './log';
export { QuicConnection, QuicServer } from './quic';
export { PendingReply, Replier, Request, Requestor } from './requests';
export {
  decode,
  encode,
  FOREVER,
  idOf,
  lastError,
  lastStatus,
  Resource,
  Status,
  waitForAny,
} from './runtime';
export { monotonicNanoseconds, now, sleep } from './time';
export { Tls } from './tls';
export { Batch, From, TopicReader, TopicWriter } from './topics';
