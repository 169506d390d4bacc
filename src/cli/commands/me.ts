import type { Command } from 'commander';
import { showClient } from '../columns.js';
import { action } from '../session.js';

export function define(command: Command): void {
  command.action(action(async ({ call, output }) => showClient(output, await call('getMe', {}))));
}
