/** What a shard asks of its compressing thread; see `CompressorSetup`. */
export const JobKind = {
  /** From the arena to `results`, as the whole of a stream or its last piece. */
  deflate: 1,
  /** The same, for a piece that another will follow. */
  deflatePiece: 2,
  /** Within the shard's memory. The output may cover the input. */
  inflate: 3,
} as const;

export const FAILED = -1;
