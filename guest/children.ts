import { process_result, process_start, process_stop } from './galgo_v1';
import { arrived, decode, FOREVER, must, Resource, result, succeeded, withText } from './runtime';

export enum Ending {
  exited = 0,
  failed = 1,
  stopped = 2,
}

export class Exit {
  /** The code is -1 if the entrypoint did not return. */
  constructor(
    readonly ending: Ending,
    readonly code: i32,
    readonly reason: string,
  ) {}
}

function escaped(text: string): string {
  return text.replaceAll('\\', '\\\\').replaceAll(',', '\\,').replaceAll(';', '\\;');
}

function listOf(items: string[]): string {
  return items.map<string>((item: string) => escaped(item)).join(',');
}

/** Closing it stops the child. */
export class Child extends Resource {
  /** Arguments are written as on the command line. A channel is `resource:${channel.handle}`. */
  static start(path: string, entrypoint: string, capabilities: string[], args: string[] = []): Child | null {
    const what = `path=${escaped(path)};entrypoint=${escaped(entrypoint)}`;
    const handle = withText(
      process_start,
      `${what};capabilities=${listOf(capabilities)};args=${listOf(args)}`,
    );
    return succeeded(handle) ? new Child(handle) : null;
  }

  stop(): void {
    must(process_stop(this.handle));
  }

  wait(timeoutMs: i32 = FOREVER): Exit | null {
    if (!arrived(process_result(this.handle, timeoutMs))) return null;
    const bytes = result();
    return new Exit(load<i32>(bytes.dataStart), load<i32>(bytes.dataStart, 4), decode(bytes.subarray(8)));
  }
}
