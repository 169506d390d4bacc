import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { createLogger } from '../../dist/base/logger.js';
import { Enrolment } from '../../dist/cluster/enrolment.js';
import { LocalNode } from '../../dist/cluster/node.js';
import { resolveConfig } from '../../dist/config/index.js';
import { loadKeys } from '../../dist/core/encryption-keys.js';
import { Passwords } from '../../dist/core/users/passwords.js';
import { setRoot } from '../../dist/core/users/root.js';
import { openDataDirectory } from '../../dist/log/data-directory.js';
import { FormatGate } from '../../dist/log/format-gate.js';
import { Keyring } from '../../dist/log/keyring.js';
import { nodeDisk } from '../../dist/log/node-disk.js';
import { scratchDirectory } from '../support/scratch.js';

/** So whatever the nodes tell each other goes through etcd. */
const NO_LINKS = { handle() {}, call: () => Promise.reject(new Error('There is no link.')), onLink() {} };

/** Makes nodes of one cluster in this process, with a catalog and a log but no shards. They end with the test. */
export function localNodes(etcd, common = {}) {
  const name = randomUUID();
  const prefix = `/galgo/${name}/`;
  async function start(node_name, { path = scratchDirectory(), key, ...more } = {}) {
    const cluster = { etcd: etcd.urls, name, node_name, secret: 'sixteen letters!', ...common, ...more };
    const config = resolveConfig({ system: { path }, cluster, encryption: { key } });
    const logs = [];
    const logger = createLogger({ level: 'info', format: 'json' }, 0, {
      write: (line) => logs.push(JSON.parse(line)),
    });
    const keyring = new Keyring(loadKeys(config.encryption));
    const enrolment = new Enrolment({ config, settings: config.cluster, keyring, logger });
    onTestFinished(() => enrolment.close());
    await enrolment.check();
    const lock = await openDataDirectory(path, () => {});
    const faults = [];
    const node = await LocalNode.open(enrolment, new FormatGate(nodeDisk, path), (error) =>
      faults.push(error),
    ).catch(async (error) => {
      await lock.close();
      throw error;
    });
    let stopping: Promise<unknown> | undefined;
    const stop = (isClean = true) => {
      stopping ??= node
        .leave()
        .then(() => isClean && node.markCleanStop())
        .finally(() => lock.close());
      return stopping;
    };
    onTestFinished(() => stop());
    if (enrolment.hasFounded)
      await setRoot(node.catalog, new Passwords(), { username: 'iggy', password: 'iggy' }, 1);
    await node.join(config.cluster.address, NO_LINKS);
    const { streams } = node.catalog.state;
    return Object.assign(node, {
      path,
      logs,
      faults,
      stop,
      start: logs.find(({ start }) => start).start,
      streamNames: () => streams.all().map((stream) => stream.name),
      statuses: () =>
        Object.fromEntries([...node.state.nodes.values()].map((each) => [each.name, each.status])),
      createStream: (streamName) =>
        node.catalog.write((commit) =>
          commit({ type: 'createStream', id: streams.nextId, name: streamName, createdAt: 1 }),
        ),
      setValue: (key, value) => node.log.write(() => [{ type: 'value', key, value }]),
    });
  }
  const keys = (folder) =>
    etcd.control('get', '--prefix', '--keys-only', prefix + folder).match(/\S+/g) ?? [];
  return { start, prefix, keys };
}
