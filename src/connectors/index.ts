export { ExactNumber, parseJson, stringifyJson } from './json.js';
export {
  BadRecord,
  type ConnectorRecord,
  type Format,
  type Plugin,
  type PluginContext,
  type RejectedInput,
  type Sink,
  type SinkRecord,
  type Source,
  type SourceBatch,
  type SourceContext,
  type Transform,
} from './plugin.js';
