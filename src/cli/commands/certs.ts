import { isIP } from 'node:net';
import { type Command, InvalidArgumentError } from 'commander';
import { DEFAULT_ROOT } from '../../config/environment.js';
import { DAY_MS } from '../../config/quantities.js';
import { generate, issue, issueForNode, revoke } from '../../core/certs/directory.js';
import { subcommand, wholeNumber } from '../arguments.js';
import { action, type Session } from '../session.js';

interface CertsOptions {
  readonly directory: string;
  readonly days: number;
  readonly host?: string[];
  readonly user: string;
  readonly namespace?: string;
  readonly output?: string;
}

const expiry = ({ days }: CertsOptions) => new Date(Date.now() + days * DAY_MS);
const holder = ({ user, namespace }: CertsOptions) => ({ username: user, namespace });

function name(text: string): string {
  if (/^\P{Cc}+$/u.test(text) && Buffer.byteLength(text) <= 255) return text;
  throw new InvalidArgumentError('A name has 1 to 255 bytes, and no control characters.');
}

function addHost(text: string, hosts: string[] = []): string[] {
  if (isIP(text) || (text.length <= 253 && /^(\*\.)?[\w-]+(\.[\w-]+)*\.?$/.test(text)))
    return [...hosts, text];
  throw new InvalidArgumentError('Give a host name or an IP address, without a port.');
}

async function generateAll({ options, output }: Session<CertsOptions>) {
  const files = await generate(options.directory, options.host ?? [], holder(options), expiry(options));
  const { server, caFile, revokedFile } = files;
  output.done(
    `Wrote an authority, a broker's certificate and one for the user ${options.user}. Under [tls], set cert_file to ${server.certFile}, key_file to ${server.keyFile}, client_ca_file to ${caFile} and revoked_file to ${revokedFile}.`,
    files,
  );
}

async function issueOne({ options, output }: Session<CertsOptions>) {
  const files = await issue(options.directory, holder(options), expiry(options), options.output);
  output.done(`Wrote ${files.certFile} and ${files.keyFile}.`, files);
}

async function issueNode({ options, output }: Session<CertsOptions>) {
  const files = await issueForNode(options.directory, options.host ?? [], expiry(options), options.output);
  output.done(
    `Wrote a node's certificate. Under [cluster], set cert_file to ${files.certFile}, key_file to ${files.keyFile} and ca_file to the authority's cert.pem.`,
    files,
  );
}

async function revokeOne({ options, output }: Session<CertsOptions>, certFile: string) {
  const revoked = await revoke(options.directory, certFile);
  output.done(`Listed it in ${revoked.revokedFile}. Send the broker SIGHUP to make it take effect.`, revoked);
}

export function define(parent: Command): void {
  const inDirectory = (names: string, summary: string) =>
    subcommand(parent, names, summary).option('--directory <path>', "the authority's folder", 'certs');
  const issuing = (names: string, summary: string) =>
    inDirectory(names, summary).option('--days <count>', 'until it expires', wholeNumber(1, 3650), 365);

  issuing('generate', "make an authority, a broker's certificate and a client's")
    .option('--host <name>', 'a name or address of the broker besides localhost; repeat for more', addHost)
    .option('--user <name>', "whom the client's certificate logs in as", name, DEFAULT_ROOT.username)
    .action(action(generateAll));
  issuing('issue', 'make a client certificate')
    .requiredOption('--user <name>', 'whom it logs in as', name)
    .option('--namespace <stream>', 'the only stream that it may see', name)
    .option('--output <folder>', 'where to write it (default: clients/<serial number> in the directory)')
    .action(action(issueOne));
  issuing('node', "make a certificate for a cluster's node")
    .requiredOption(
      '--host <name>',
      'the name or address at which other nodes reach it; repeat for more',
      addHost,
    )
    .option('--output <folder>', 'where to write it (default: nodes/<serial number> in the directory)')
    .action(action(issueNode));
  inDirectory('revoke', 'revoke a client certificate')
    .argument('<certificate>', 'its file')
    .action(action(revokeOne));
}
