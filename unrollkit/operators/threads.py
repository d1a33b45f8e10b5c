"""Runs Numba kernels on as many threads as torch uses.

The kernels release the GIL and run on plain threads. Numba's own parallel loops would start a
second OpenMP pool beside torch's, reset torch's thread count, and not survive a fork.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_SAMPLES_PER_THREAD = 500_000  # fewer take less time than starting the thread


def run_in_parts(
    work: Callable[[tuple[int, int]], None], size: int, samples: int, longest: int
) -> None:
    """Call `work((start, stop))` on ranges of at most `longest` that partition `range(size)`.

    `samples` is about how many interpolations all of them make together. A thread takes the next
    range when it is free, so that neither a slow core nor a costly range leaves the others idle.
    """
    threads = max(1, min(torch.get_num_threads(), size, samples // _SAMPLES_PER_THREAD))
    count = threads * -(-size // (threads * longest))
    ranges = [(size * i // count, size * (i + 1) // count) for i in range(count)]
    with ThreadPoolExecutor(threads) as pool:  # It starts no thread until it is given work.
        list((pool.map if threads > 1 else map)(work, ranges))
