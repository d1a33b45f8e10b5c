"""Timing and reporting shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def seconds(fn: Callable[[], object]) -> float:
    start = time.perf_counter()
    fn()
    return time.perf_counter() - start


def best_time(fn: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of `repeats` calls in seconds, after one call to warm up."""
    fn()
    return min(seconds(fn) for _ in range(repeats))


def hardware() -> str:
    """The processor, its cores and the memory, in one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return f"{name}, {os.cpu_count()} cores, {memory / 2**30:.0f} GiB"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print_row(row)


def print_row(row: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, row)) + " |")
