// Loaded into every thread of a broker. It notes what each sync covers, so that a power cut can take the rest,
// and moves the wall clock by CLOCK_JUMP's second number once the real one has passed its first.
const fs = require('node:fs');

const { SYNC_LEDGER, CLOCK_JUMP } = process.env;
for (const name of ['fdatasync', 'fdatasyncSync']) {
  const sync = fs[name];
  fs[name] = (descriptor, ...rest) => {
    const { ino, size } = fs.fstatSync(descriptor);
    fs.appendFileSync(SYNC_LEDGER, `${ino} ${size}\n`);
    return sync(descriptor, ...rest);
  };
}

if (CLOCK_JUMP) {
  const [atMs, byMs] = CLOCK_JUMP.split(',').map(Number);
  const { now } = Date;
  Date.now = () => (now() < atMs ? now() : now() + byMs);
}
