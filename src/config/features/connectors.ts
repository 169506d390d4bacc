import { z } from 'zod/v3';
import { fileOr, type Kind } from '../kinds.js';
import { setting } from '../setting.js';

const userOrAuto: Kind<string | undefined> = {
  allowed: `"auto" or a user's name`,
  schema: z
    .string()
    .trim()
    .min(1)
    .transform((name) => (name.toLowerCase() === 'auto' ? undefined : name)),
};

export const CONNECTORS_SETTINGS = {
  connectors: {
    file: setting(fileOr('none'), 'none'),
    user: setting(userOrAuto, 'auto'),
  },
};
