import { z } from 'zod/v3';
import { isWildcard } from '../address.js';
import { address, count, duration, flag, type Kind, oneOf } from '../kinds.js';
import { setting } from '../setting.js';

const name = z
  .union([z.string(), z.number()])
  .transform((value) => String(value).trim())
  .refine((text) => text !== '' && Buffer.byteLength(text) <= 255);

const auto = oneOf('auto').schema.transform(() => undefined);

const advertised = {
  allowed: '"auto", or a host and a port that clients can reach, such as "galgo.example.com:9092"',
  schema: z.union([auto, address.schema.refine(({ host, port }) => port > 0 && !isWildcard(host))]),
};

/** "auto" reads as undefined, and "none" as null. */
const user: Kind<string | null | undefined> = {
  allowed: `"auto", "none" or a user's name`,
  schema: z.union([auto, oneOf('none').schema.transform(() => null), name]),
};

export const KAFKA_SETTINGS = {
  kafka: {
    enabled: setting(flag, false),
    address: setting(address, '127.0.0.1:9092'),
    advertised_address: setting(advertised, 'auto'),
    tls: setting(flag, false),
    anonymous_user: setting(user, 'auto'),
    scram: setting(flag, true),
    stream: setting({ allowed: "a stream's name of 1 to 255 bytes", schema: name }, 'kafka'),
    auto_create_topics: setting(flag, true),
    default_partitions: setting(count(1, 1000), 1),
    initial_rebalance_delay: setting(duration(0, 60_000), '0s'),
  },
};
