"""Runs Numba kernels on as many threads as torch uses.

The kernels release the GIL and run on plain threads. Numba's own parallel loops would start a
second OpenMP pool beside torch's, reset torch's thread count, and not survive a fork.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_SAMPLES_PER_THREAD = 500_000  # fewer take less time than starting the thread


def run_in_parts(work: Callable[[tuple[int, int]], None], size: int, samples: int) -> None:
    """Call `work((start, stop))` on ranges that partition `range(size)`, one on each thread.

    `samples` is about how many interpolations all of them make together.
    """
    threads = max(1, min(torch.get_num_threads(), size, samples // _SAMPLES_PER_THREAD))
    first, *others = ((size * i // threads, size * (i + 1) // threads) for i in range(threads))
    if not others:
        work(first)
        return
    with ThreadPoolExecutor(len(others)) as pool:
        results = pool.map(work, others)
        work(first)
        list(results)
