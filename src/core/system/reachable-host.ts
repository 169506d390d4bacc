import { BlockList, isIP } from 'node:net';
import { type NetworkInterfaceInfo, networkInterfaces } from 'node:os';
import { isWildcard } from '../../config/address.js';

/** An address of ours that a client at `clientHost` can connect to, given where we listen. */
export function reachableHost(listeningHost: string, clientHost: string, interfaces = ourInterfaces): string {
  if (!isWildcard(listeningHost)) return listeningHost;
  const client = clientHost.replace(/^::ffff:(?=\d+\.)/i, '');
  const family = isIP(client) === 6 ? 'ipv6' : 'ipv4';
  const candidates = interfaces().filter((candidate) => candidate.family.toLowerCase() === family);
  const sharesSubnet = ({ address, cidr }: NetworkInterfaceInfo) => {
    if (cidr === null) return false;
    const subnet = new BlockList();
    subnet.addSubnet(address, Number(cidr.split('/')[1]), family);
    return subnet.check(client, family);
  };
  const best = candidates.find(sharesSubnet) ?? candidates.find((candidate) => !candidate.internal);
  return best?.address ?? '127.0.0.1';
}

function ourInterfaces(): NetworkInterfaceInfo[] {
  try {
    return Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? []);
  } catch {
    // Some sandboxes forbid the call.
    return [];
  }
}
