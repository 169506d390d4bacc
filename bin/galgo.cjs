#!/usr/bin/env node
// CommonJS, because loading an ES module starts libuv's thread pool, whose size is then fixed.
// Syncs run on that pool, and its default of four threads would queue them behind one another.
process.env.UV_THREADPOOL_SIZE = process.env.UV_THREADPOOL_SIZE || '32';

const [major, minor] = process.versions.node.split('.').map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`galgo needs Node.js 20.19 or later, and this is ${process.versions.node}.`);
  process.exit(1);
}

// In a container this may be process 1, to which the kernel delivers no signal that it does not handle.
if (process.pid === 1) {
  for (const [signal, number] of Object.entries({ SIGINT: 2, SIGTERM: 15 })) {
    process.on(signal, function exitUnlessHandled() {
      if (process.listeners(signal).at(-1) === exitUnlessHandled) process.exit(128 + number);
    });
  }
}

import('../dist/cli/main.js').then(({ main }) => main(process.argv));
