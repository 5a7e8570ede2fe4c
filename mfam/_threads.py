"""Work on independent blocks in threads. NumPy releases the interpreter's lock as it computes."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Beyond this many threads, memory is the bottleneck.
_MOST_THREADS = 8
#: About how many numbers a block of columns holds: with fewer, threads cost more than they save.
_BLOCK = 1 << 21


def n_threads() -> int:
    """How many threads to use: one for each usable core, or as `OMP_NUM_THREADS` says."""
    if (setting := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(int(setting), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function to each item, and return the results in the items' order.

    The caller cuts the work into items without regard to the number of threads, so results are
    the same to the last bit with any number.
    """
    if (n_workers := min(n_threads(), len(items))) < 2:
        return [function(item) for item in items]
    floating_point_errors = np.geterr()  # Each thread has its own settings.

    def run(item: Item) -> Result:
        with np.errstate(**floating_point_errors):
            return function(item)

    with ThreadPoolExecutor(n_workers) as pool:
        return list(pool.map(run, items))


def map_columns(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """`thread_map` over blocks of the columns of an array. There is at least one block."""
    n_rows, n_columns = shape[:2]
    width = max(_BLOCK // max(n_rows, 1), 1)
    return thread_map(function, [slice(c, c + width) for c in range(0, max(n_columns, 1), width)])
