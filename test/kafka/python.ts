import { fileURLToPath } from 'node:url';
import { pythonWith } from '../support/python.js';

export const CLIENTS_PY = fileURLToPath(new URL('clients.py', import.meta.url));

export const pythonWithKafka = () =>
  pythonWith('kafka-clients-1', ['confluent-kafka==2.16.2', 'kafka-python==3.0.13']);
