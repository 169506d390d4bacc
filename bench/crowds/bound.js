import { readFileSync } from 'node:fs';

const MIB = 2 ** 20;
const CONNECTION_KIB = { tcp: 96, tls: 256, websocket: 256, http: 512, rest: 512, quic: 1024 };

/** The formula of docs/limits.md, with the default `http.max_request_size`. */
export function boundBytes({ budgetBytes, shardCount, way, connectionCount }) {
  const httpMib = way === 'rest' ? 32 + 16 * 4 : 0;
  const fixedBytes = (144 + 16 * shardCount + httpMib) * MIB;
  return fixedBytes + (budgetBytes * 17) / 16 + connectionCount * CONNECTION_KIB[way] * 1024;
}

/** Linux only. */
export function peakResidentBytes(pid) {
  return /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] * 1024;
}
