// What the single executable runs first. Threads, child processes and native addons need real files, so it
// keeps the package unpacked in the user's cache, and runs it from there.
// Every call here is synchronous: another kind would start libuv's pool before bin/galgo.cjs has sized it.
const fs = require('node:fs');
const { runMain } = require('node:module');
const os = require('node:os');
const { dirname, isAbsolute, join, sep } = require('node:path');
const { getAsset, getRawAsset } = require('node:sea');

const { id, files } = JSON.parse(getAsset('index', 'utf8'));

/** Code is loaded from it, so nobody else may be able to write there. */
function ownDirectory(path) {
  fs.mkdirSync(path, { recursive: true, mode: 0o700 });
  const [link, target] = [fs.lstatSync(path), fs.statSync(path)];
  const userId = process.geteuid();
  if (![userId, 0].includes(link.uid) || target.uid !== userId || (target.mode & 0o022) !== 0) {
    throw new Error(`${path} belongs to another user, or others can write to it`);
  }
  return fs.realpathSync(path);
}

/** Writes whatever is missing or cut short. Each file appears whole, so several processes may do this at once. */
function unpackInto(root) {
  let contents;
  let end = 0;
  for (const [name, bytes] of files) {
    const path = root + sep + name;
    end += bytes;
    if (fs.statSync(path, { throwIfNoEntry: false })?.size === bytes) continue;
    contents ??= require('node:zlib').gunzipSync(getRawAsset('contents'));
    const draft = `${path}.${Math.random().toString(36).slice(2)}.tmp`;
    fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    try {
      fs.writeFileSync(draft, contents.subarray(end - bytes, end), { mode: 0o600 });
      fs.renameSync(draft, path);
    } catch (error) {
      fs.rmSync(draft, { force: true });
      throw error;
    }
  }
  return root;
}

function cacheHome() {
  const { XDG_CACHE_HOME: chosen = '' } = process.env;
  const path = isAbsolute(chosen) ? chosen : join(os.homedir(), '.cache');
  if (!isAbsolute(path)) throw new Error('there is no home directory');
  return path;
}

function unpack() {
  const reasons = [];
  for (const place of [
    () => join(cacheHome(), 'galgo'),
    () => join(os.tmpdir(), `galgo-${process.geteuid()}`),
  ]) {
    try {
      return unpackInto(join(ownDirectory(place()), id));
    } catch (error) {
      reasons.push(error.message);
    }
  }
  console.error(
    `galgo cannot unpack itself (${reasons.join('; ')}). Set XDG_CACHE_HOME to a directory that you can write to.`,
  );
  process.exit(1);
}

// Process 1 gets no signal that it does not handle. One that comes while it unpacks waits for bin/galgo.cjs.
if (process.pid === 1) for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => {});

const root = unpack();
// `fork` starts this executable again, in place of Node, with a module of the package as its first argument.
const isForked = process.send !== undefined && process.argv[2]?.startsWith(root + sep);
if (isForked) process.argv.splice(1, 1);
runMain(isForked ? process.argv[1] : join(root, 'bin', 'galgo.cjs'));
