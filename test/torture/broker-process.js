import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

export const BIN = fileURLToPath(new URL('../../bin/galgo.cjs', import.meta.url));

export const asVariables = (settings) =>
  Object.fromEntries(Object.entries(settings).map(([key, value]) => [`GALGO_${key}`, `${value}`]));

/** `galgo serve` on a free loopback port, for scripts that run outside the test runner. */
export class BrokerProcess {
  /** Its log lines from level `error` up, and whatever it wrote to standard error. */
  complaints = [];

  /** `settings` are `GALGO_` variables without that prefix, and `variables` any others. */
  constructor(path, settings = {}, variables = {}) {
    const all = {
      SYSTEM_PATH: path,
      TCP_ADDRESS: '127.0.0.1:0',
      HTTP_ENABLED: 'false',
      WEBSOCKET_ENABLED: 'false',
      QUIC_ENABLED: 'false',
      ...settings,
    };
    this.child = spawn(process.execPath, [BIN, 'serve', '--with-default-root-credentials'], {
      cwd: path,
      env: { ...asVariables(all), ...variables },
    });
    const killAtExit = () => this.child.kill('SIGKILL');
    process.once('exit', killAtExit);
    this.exited = once(this.child, 'close').then(([code, signal]) => {
      process.off('exit', killAtExit);
      return code ?? signal;
    });
    this.child.stderr.on('data', (text) => this.complaints.push(`${text}`));
    /** Resolves to a connection string. */
    this.ready = new Promise((resolve, reject) => {
      createInterface({ input: this.child.stdout }).on('line', (line) => {
        // A kill may cut the last line short.
        const { level, msg, tcp } = line.endsWith('}') ? JSON.parse(line) : {};
        if (level >= 50 || level === 'error' || level === 'fatal') this.complaints.push(msg);
        if (msg === 'Galgo is ready') resolve(`galgo://iggy:iggy@${tcp}`);
      });
      this.exited.then((code) =>
        reject(new Error(`The broker ended (${code}). ${this.complaints.join('\n')}`)),
      );
    });
    this.ready.catch(() => {});
  }

  /** Resolves to the exit code, or the signal that ended it. */
  end(signal) {
    this.child.kill(signal);
    return this.exited;
  }
}
