// Loaded into every thread of a broker: a background sync fails if it can remove the file that FAIL_SYNC names.
const fs = require('node:fs');

const { fdatasync } = fs;
fs.fdatasync = (descriptor, callback) =>
  fs.unlink(process.env.FAIL_SYNC, (missing) => {
    if (missing) fdatasync(descriptor, callback);
    else
      callback(Object.assign(new Error('EIO: i/o error, fdatasync'), { code: 'EIO', syscall: 'fdatasync' }));
  });
