const BASELINE = 'iggy-safe';
const FIGURES = ['messagesPerSecond', 'cpuMicrosPerMessage', 'p99Ms'];

const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Adding the clients' own rates would overstate the rate whenever they do not finish together. */
export function summarisePass({ clients, cpuSeconds }, setupCpuSeconds, expectedMessages) {
  const messages = sum(clients.map((client) => client.messages));
  if (messages < expectedMessages) throw new Error(`Only ${messages} of ${expectedMessages} messages moved.`);
  return {
    messagesPerSecond: messages / Math.max(...clients.map((client) => client.seconds)),
    cpuMicrosPerMessage: (Math.max(0, cpuSeconds - setupCpuSeconds) * 1e6) / messages,
    p99Ms: sum(clients.map((client) => client.p99Ms)) / clients.length,
    cpuSeconds,
    setupCpuSeconds,
  };
}

function spread(values) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return {
    median: (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2,
    min: sorted[0],
    max: sorted.at(-1),
  };
}

/** One row for each load, direction and contender, in the order in which they first ran. */
export function summariseLaps(laps) {
  const rows = [];
  for (const load of new Set(laps.map((lap) => lap.load))) {
    for (const direction of ['write', 'read']) {
      const done = laps.filter((lap) => lap.load === load && lap[direction]);
      for (const contender of new Set(done.map((lap) => lap.contender))) {
        const passes = done.filter((lap) => lap.contender === contender).map((lap) => lap[direction]);
        const figures = FIGURES.map((name) => [name, spread(passes.map((pass) => pass[name]))]);
        rows.push({ load, direction, contender, laps: passes.length, ...Object.fromEntries(figures) });
      }
    }
  }
  return rows;
}

export function round(value) {
  return Number.isFinite(value) ? value.toLocaleString('en', { maximumSignificantDigits: 3 }) : '–';
}

export function toMarkdown(rows) {
  const ranged = ({ median, min, max }) => `${round(median)} (${round(min)} to ${round(max)})`;
  const lines = rows.map((row) => {
    const baseline = rows.find(
      (other) => other.contender === BASELINE && other.load === row.load && other.direction === row.direction,
    );
    const figures = FIGURES.flatMap((name) => [
      ranged(row[name]),
      round(row[name].median / baseline?.[name].median),
    ]);
    return [row.load, row.direction, row.contender, row.laps, ...figures];
  });
  const ratio = `× ${BASELINE}`;
  const head = [
    'Load',
    'Pass',
    'Contender',
    'Laps',
    'Messages/s',
    ratio,
    'Server CPU µs a message',
    ratio,
    'p99 ms',
    ratio,
  ];
  return [head, head.map(() => '---'), ...lines].map((cells) => `| ${cells.join(' | ')} |\n`).join('');
}
