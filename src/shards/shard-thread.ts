import { workerData } from 'node:worker_threads';
import type { ShardSetup } from './setup.js';
import { Shard } from './shard.js';

new Shard(workerData as ShardSetup).start();
