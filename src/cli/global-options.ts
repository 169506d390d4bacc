import { type Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../base/errors.js';
import type { TransportName } from '../client/connection/options.js';
import { parseReadings, type Readings } from '../core/catalog/digits.js';

export interface GlobalOptions {
  readonly username?: string;
  readonly password?: string;
  readonly token?: string;
  readonly tokenName?: string;
  readonly context?: string;
  readonly tcpServerAddress?: string;
  readonly websocketServerAddress?: string;
  readonly quicServerAddress?: string;
  readonly httpServerAddress?: string;
  readonly httpApiUrl?: string;
  readonly transport?: TransportName | 'ws';
  readonly tls?: boolean;
  readonly tlsCaFile?: string;
  readonly tlsCertFile?: string;
  readonly tlsKeyFile?: string;
  readonly tlsDomain?: string;
  readonly tlsNoVerify?: boolean;
  readonly config?: string;
  readonly by?: Readings;
  readonly json?: boolean;
  readonly quiet?: boolean;
  readonly yes?: boolean;
}

function readings(text: string, earlier?: Readings): Readings {
  try {
    return { ...earlier, ...parseReadings(text) };
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

export function globalOptions(): Option[] {
  return [
    new Option('-u, --username <name>', 'log in as this user (or set GALGO_USERNAME)'),
    new Option('-p, --password <password>', "the user's password (or set GALGO_PASSWORD, or be asked)"),
    new Option('-t, --token <token>', 'log in with a personal access token (or set GALGO_TOKEN)'),
    new Option('-n, --token-name <name>', 'log in with a token kept by pat create --store-token'),
    new Option('--context <name>', 'use this context in place of the active one'),
    new Option(
      '--tcp-server-address <host:port>',
      "the broker, or several nodes with commas (default: the local broker's address)",
    ),
    new Option('--websocket-server-address <host:port>', 'the broker, by WebSocket'),
    new Option('--quic-server-address <host:port>', 'the broker, by QUIC'),
    new Option('--http-server-address <host:port>', 'the broker, by HTTP'),
    new Option('--http-api-url <url>', 'the same as a URL, which may have https and a path').conflicts(
      'httpServerAddress',
    ),
    // Iggy's CLI has it. Here no command is repeated, as on any transport.
    new Option('--http-retries <count>').hideHelp(),
    new Option('--transport <name>', 'how to reach the broker').choices([
      'tcp',
      'websocket',
      'ws',
      'quic',
      'http',
    ]),
    new Option('--tls', 'use TLS, as each --tls- option does too'),
    new Option('--tls-ca-file <file>', "the authority of the broker's certificate"),
    new Option('--tls-cert-file <file>', 'log in with this client certificate'),
    new Option('--tls-key-file <file>', "the client certificate's key"),
    new Option('--tls-domain <name>', "the name in the broker's certificate"),
    new Option('--tls-no-verify', 'take any certificate from the broker'),
    new Option('--config <file>', "the local broker's settings, TOML or JSON"),
    new Option(
      '--by <reading>',
      'what digits are: id, name, or a list such as stream:id,topic:name',
    ).argParser(readings),
    new Option('--json', 'print JSON, for scripts'),
    new Option('-q, --quiet', 'print no confirmations and no progress'),
    new Option('-y, --yes', 'do not ask before deleting'),
  ];
}

/** Lets global options follow a command too. Where the command has its own use for a letter, that wins. */
export function acceptGlobalOptions(command: Command): void {
  for (const option of globalOptions()) {
    if (command.options.some(({ long }) => long === option.long)) continue;
    if (command.options.some(({ short }) => short === option.short)) delete option.short;
    command.addOption(option.hideHelp());
  }
  command.commands.forEach(acceptGlobalOptions);
}

/** The options of a command and its parents. The one nearest the command wins. */
export function optionsOf<Own = unknown>(command: Command): GlobalOptions & Own {
  return { ...(command.parent && optionsOf(command.parent)), ...command.opts() } as GlobalOptions & Own;
}
