"""Work through a large request in blocks, so that memory does not grow with it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from joblib import cpu_count

from bayes_srgca._runtime.progress import tracked
from bayes_srgca._runtime.threads import one_blas_thread
from bayes_srgca._types import Floats
from bayes_srgca.errors import InputError

MAX_TABLE_ROWS = 10_000_000
_BLOCK_VALUES = 250_000  # 2 MB for each array of a block
_MAX_THREADS = 8

_Block = TypeVar("_Block")


def check_table_size(rows: int) -> None:
    """Refuse a table that is too large before any of it is computed."""
    if rows > MAX_TABLE_ROWS:
        raise InputError(
            f"The table would have {rows:,} rows; the limit is {MAX_TABLE_ROWS:,}. "
            "Ask for it in parts."
        )


def row_blocks(rows: int, values_per_row: int) -> list[slice]:
    """Cut rows into blocks of about the same number of values."""
    size = max(_BLOCK_VALUES // values_per_row, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


@one_blas_thread
def run_blocks(
    work: Callable[[_Block], Floats], blocks: Sequence[_Block], label: str, progress: bool = True
) -> Floats:
    """Run `work` on each block, in threads, and join the results along their first axis."""
    if len(blocks) == 1:
        return work(blocks[0])
    pool = ThreadPoolExecutor(min(cpu_count(), _MAX_THREADS))
    try:
        return np.concatenate(list(tracked(pool.map(work, blocks), len(blocks), label, progress)))
    finally:
        pool.shutdown(cancel_futures=True)
