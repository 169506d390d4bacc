import type { Config } from '../../config/config.js';
import { ConfigError } from '../../config/config-error.js';
import { absolute } from '../../config/resolve.js';

export interface S3Location {
  readonly kind: 's3';
  readonly endpoint: string;
  readonly bucket: string;
  /** Empty, or ending in `/`. */
  readonly prefix: string;
  readonly region: string;
  /** Without them, they come from the environment, a profile or a role, and are renewed. */
  readonly credentials: S3Credentials | undefined;
}

interface S3Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
}

export type Location = { readonly kind: 'directory'; readonly path: string } | S3Location;

type ArchiveValues = Config['values']['archive'];

/** Where `archive.location` points. */
export function archiveLocation({ values: { archive }, baseDirectory }: Config): Location {
  if (archive.location !== undefined) return parseLocation(archive.location, archive, baseDirectory);
  throw new ConfigError('archive.location is not set. It must be a directory or "s3://bucket/prefix".');
}

/** No message quotes a URL, as it may hold a password. */
export function parseLocation(text: string, values: ArchiveValues, baseDirectory: string): Location {
  if (!/^[a-z][\w+.-]+:\/\//i.test(text)) return { kind: 'directory', path: absolute(baseDirectory, text) };
  const [, bucket, path = ''] = /^s3:\/\/([a-z\d][\w.-]*)(\/.*)?$/i.exec(text) ?? [];
  const names = path.split('/').filter(Boolean);
  if (bucket === undefined || names.some((name) => /^\.\.?$/.test(name))) {
    throw new ConfigError(
      'A location must be a directory or "s3://bucket/prefix", with no "." or ".." in it.',
    );
  }
  return {
    kind: 's3',
    endpoint: parseEndpoint(values.s3_endpoint),
    bucket,
    prefix: names.map((name) => `${name}/`).join(''),
    region: values.s3_region,
    credentials: credentialsIn(values),
  };
}

function credentialsIn(values: ArchiveValues): S3Credentials | undefined {
  if (!values.s3_access_key_id && !values.s3_secret_access_key && !values.s3_session_token) return undefined;
  return {
    accessKeyId: credential(values, 's3_access_key_id'),
    secretAccessKey: credential(values, 's3_secret_access_key'),
    ...(values.s3_session_token && { sessionToken: credential(values, 's3_session_token') }),
  };
}

function parseEndpoint(text = ''): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === url.origin + url.pathname)
    return url.href.replace(/\/+$/, '');
  throw new ConfigError(
    'An S3 location needs archive.s3_endpoint: a URL such as "https://s3.eu-west-1.amazonaws.com", with no user or query.',
  );
}

function credential(
  values: ArchiveValues,
  key: `s3_${'access_key_id' | 'secret_access_key' | 'session_token'}`,
) {
  const text = values[key]?.() ?? '';
  // Anything else would be quoted by the error of the header that it is put in.
  if (/^[ -~]+$/.test(text)) return text;
  const variable = `GALGO_ARCHIVE_${key.toUpperCase()}`;
  throw new ConfigError(`An S3 location needs archive.${key} (${variable}), in printable ASCII.`);
}
