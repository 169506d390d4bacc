const COMPARED = ['messagesPerSecond', 'cpuMicrosPerMessage', 'p99Ms'];
const FIGURES = [...COMPARED, 'wallMessagesPerSecond', 'toolMicrosPerMessage'];
/** A thread that took less of the server's CPU than this is not listed. */
const MIN_THREAD_SHARE = 0.05;

const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Adding the clients' own rates would overstate the rate whenever they do not finish together. */
export function summarisePass(
  { clients, cpuSeconds, toolCpuSeconds, threadCpuSeconds },
  setup,
  expectedMessages,
) {
  const messages = sum(clients.map((client) => client.messages));
  if (messages < expectedMessages) throw new Error(`Only ${messages} of ${expectedMessages} messages moved.`);
  const microsPerMessage = (seconds) => Math.round(Math.max(0, seconds) * 1e6) / messages;
  const serverSeconds = cpuSeconds - setup.cpuSeconds;
  return {
    messagesPerSecond: messages / Math.max(...clients.map((client) => client.seconds)),
    // From the first start to the last end. It is the lower of the two if slow logins stagger the clients.
    wallMessagesPerSecond:
      (messages * 1000) /
      (Math.max(...clients.map(({ startMs, seconds }) => startMs + seconds * 1000)) -
        Math.min(...clients.map(({ startMs }) => startMs))),
    cpuMicrosPerMessage: microsPerMessage(serverSeconds),
    // In the order in which they started.
    threadMicrosPerMessage: [...threadCpuSeconds]
      .map(([id, seconds]) => seconds - (setup.threadCpuSeconds.get(id) ?? 0))
      .filter((seconds) => seconds > Math.max(1e-6, serverSeconds * MIN_THREAD_SHARE))
      .map(microsPerMessage),
    toolMicrosPerMessage: microsPerMessage(toolCpuSeconds - setup.toolCpuSeconds),
    p99Ms: sum(clients.map((client) => client.p99Ms)) / clients.length,
    cpuSeconds,
    setupCpuSeconds: setup.cpuSeconds,
  };
}

export function spread(values) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return {
    median: (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2,
    min: sorted[0],
    max: sorted.at(-1),
  };
}

/** One row for each load, direction and contender. */
export function summariseLaps(laps, contenders) {
  const rows = [];
  for (const load of new Set(laps.map((lap) => lap.load))) {
    for (const direction of ['write', 'read', 'tail']) {
      const done = laps.filter((lap) => lap.load === load && lap[direction]);
      for (const contender of contenders) {
        const passes = done.filter((lap) => lap.contender === contender).map((lap) => lap[direction]);
        if (passes.length === 0) continue;
        const figures = FIGURES.map((name) => [name, spread(passes.map((pass) => pass[name]))]);
        // Threads cannot be matched across laps, so they are those of the lap with the median CPU time.
        const byCpu = passes.toSorted((a, b) => a.cpuMicrosPerMessage - b.cpuMicrosPerMessage);
        const { threadMicrosPerMessage } = byCpu[byCpu.length >> 1];
        rows.push({
          load,
          direction,
          contender,
          laps: passes.length,
          threadMicrosPerMessage,
          ...Object.fromEntries(figures),
        });
      }
    }
  }
  return rows;
}

const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

export function round(value) {
  return Number.isFinite(value) ? COMPACT.format(value) : '–';
}

export function ranged({ median, min, max }) {
  return max > min ? `${round(median)} (${round(min)}–${round(max)})` : round(median);
}

export function toMarkdown(rows, baselineName) {
  const lines = rows.map((row) => {
    const baseline = rows.find(
      (other) =>
        other.contender === baselineName && other.load === row.load && other.direction === row.direction,
    );
    const figures = COMPARED.flatMap((name) => [
      ranged(row[name]),
      row === baseline ? '' : round(row[name].median / baseline?.[name].median),
    ]);
    return [
      `${row.load} ${row.direction}`,
      row.contender,
      String(row.laps),
      ...figures,
      round(row.wallMessagesPerSecond.median),
      round(row.toolMicrosPerMessage.median),
      row.threadMicrosPerMessage.map(round).join(' + '),
    ];
  });
  const head = [
    'Load',
    'Contender',
    'Laps',
    'Messages/s',
    '×',
    'Server µs/message',
    '×',
    'p99 ms',
    '×',
    'Messages/s by wall time',
    'Client µs',
    'Server µs by thread',
  ];
  return markdownTable(head, lines);
}

/** Nothing, unless a contender's start was timed. */
export function startsToMarkdown(laps, contenders) {
  const lines = contenders.flatMap((contender) => {
    const starts = laps.flatMap((lap) => (lap.contender === contender && lap.start) || []);
    const cells = ['seconds', 'megabytes'].map((name) => ranged(spread(starts.map((start) => start[name]))));
    return starts.length > 0 ? [[contender, ...cells]] : [];
  });
  if (lines.length === 0) return '';
  return `\n${markdownTable(['Contender', 'Seconds to its first answer', 'Idle MB'], lines)}`;
}

/** Padded, so that it reads as well in a terminal. */
export function markdownTable(head, lines) {
  const widths = head.map((name, column) =>
    Math.max(3, name.length, ...lines.map((cells) => cells[column].length)),
  );
  return [head, widths.map((width) => '-'.repeat(width)), ...lines]
    .map((cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |\n`)
    .join('');
}
