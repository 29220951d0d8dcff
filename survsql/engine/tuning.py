"""Sizes that trade speed against memory. No result depends on them."""

SAMPLE_ROWS = 16_384  # rows looked at to decide whether merging identical rows pays
FEW_ROWS = 2_048  # up to here, a model is fitted sooner than identical rows are merged
MOST_CELLS = 2_000_000  # the most distinct rows for which it does
MANY_CELLS = 100_000  # from which they are counted by packed keys
MOST_KEYS = 2**23  # the largest range of such keys
BLOCK_VALUES = 1_400_000  # numbers in a block of covariates
BLOCK_ROWS = 131_072  # and rows, at most
SPARSE_COLUMNS = 16  # with this many columns that are mostly zero, a model keeps only their other values
SPARSE_SHARE = 0.2  # of a column's values, at most, that are not zero
BAND_SLOTS = 40_000  # event times in a chunk
MOST_CHUNKS = 1_024
REGROUP_BYTES = 2**23  # rows that are reordered at once
WARM_START_ROWS = 200_000  # from this size on, a fit starts from a fit to a sample
LARGE_FILE_BYTES = 2**25  # of local Parquet, from which DuckDB is told not to prefetch
MOST_SAMPLED_ROWS = 1_000_000


def block_rows(n_columns: int) -> int:
    """Rows in a block with this many covariate columns."""
    return min(BLOCK_ROWS, max(1_024, BLOCK_VALUES // max(n_columns, 1)))


def sparse_width(n_columns: int) -> int:
    """How many columns a sparse design counts as in `chunk_times`.

    Its rows are so cheap to pass over that larger tables of sums cost less than more chunks. Each chunk also makes
    matrices of columns by columns, so it has at least twice as many event times as there are columns.
    """
    return min(n_columns // 4, 6 * BAND_SLOTS // n_columns)


def chunk_times(n_columns: int) -> int:
    """Event times in a chunk with this many covariate columns."""
    return min(BAND_SLOTS, max(512, 12 * BAND_SLOTS // max(n_columns, 1)))


def reread_times(n_columns: int, n_bytes: int) -> int:
    """Event times in the one chunk of rows that stay in their source, under a budget of so many bytes."""
    return max(chunk_times(n_columns), min(n_bytes // 128, 100 * BAND_SLOTS) // (n_columns + 1))
