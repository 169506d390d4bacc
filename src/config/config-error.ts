/** A mistake in the settings. The message is the whole story: the key, where it was set and what is allowed. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly code = 'INVALID_CONFIG';
}
