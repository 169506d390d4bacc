import { z } from 'zod/v3';
import { directory, duration, flag, type Kind, orUnlimited, secretOrNone, size } from '../kinds.js';
import { DAY_MS, GiB } from '../quantities.js';
import { setting } from '../setting.js';

function textOrNone(allowed: string): Kind<string | undefined> {
  return {
    allowed: `"none" or ${allowed}`,
    schema: directory.schema.transform((text) => (text.toLowerCase() === 'none' ? undefined : text)),
  };
}

const region: Kind<string> = {
  allowed: 'the name of a region, such as "eu-west-1"',
  schema: z
    .string()
    .trim()
    .regex(/^[\w-]+$/),
};

export const ARCHIVE_SETTINGS = {
  archive: {
    enabled: setting(flag, false),
    location: setting(textOrNone('a directory or "s3://bucket/prefix"'), 'none'),
    interval: setting(duration(10, DAY_MS), '10s'),
    seal_after: setting(orUnlimited(duration(1)), '1h'),
    expiry: setting(orUnlimited(duration(1)), 'unlimited'),
    fetch_cache_size: setting(size(0, 4 * GiB), '64 MiB'),
    fetch_timeout: setting(duration(10, DAY_MS), '15s'),
    s3_endpoint: setting(textOrNone('a URL'), 'none'),
    s3_region: setting(region, 'us-east-1'),
    s3_access_key_id: setting(secretOrNone, 'none'),
    s3_secret_access_key: setting(secretOrNone, 'none'),
    s3_session_token: setting(secretOrNone, 'none'),
  },
};
