"""How settings and quantities are written in tables and figures."""

import json
import re
from pathlib import PurePath
from typing import Any

#: For each kind of measurement: its short name, and what it counts.
MEMORY_KINDS = {
    "cuda": ("GPU memory", "the peak of CUDA's allocation counter"),
    "cpu_tensors": ("CPU tensor memory", "the peak of live tensor bytes in a run on the CPU"),
}


def plain(text: str) -> str:
    """One line, with no control characters."""
    return re.sub(r"[\x00-\x20\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def status_name(status: str) -> str:
    return status.replace("_", " ")


def sampling_name(sampling: str) -> str:
    """`30_views` as "30 views", `R5` as "R=5"."""
    return re.sub(r"^R(?=\d)", "R=", plain(sampling)).replace("_", " ")


def memory_name(kind: str | None) -> str:
    return MEMORY_KINDS[kind][0] if kind else "memory"


def value_text(value: Any) -> str:
    """A setting's value as `--set` takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def setting_text(key: str, value: Any, *, rounded: bool = True) -> str:
    """A setting and its value, as short as is still clear."""
    text = f"{value:.4g}" if rounded and isinstance(value, float) else plain(value_text(value))
    match key:
        case "patch":
            return text.replace("x", "×")
        case "tile":
            return f"tiles of {text.replace('x', '×')}"
        case "approximation":
            return "approximated" if value else "exact"
        case "unroll_depth":
            return f"K={text}"
        case "precision" if value != "auto":
            return text
        case "network.weights" if rounded and is_shipped(value):
            return "shipped weights"
        case "network.factory":
            return text if value else "built-in network"
        case "data.path":
            return f"data={PurePath(text).name if rounded else text}"
        case "data_fingerprint":
            return f"data={text[:8]}"
        case _ if key.startswith("code."):
            text = text.removeprefix("sha256:")[:8]
    return f"{key}={text}"


def is_shipped(weights: Any) -> bool:
    return str(weights).partition(":")[0] == "shipped"


def memory_unit(count: float) -> tuple[str, int]:
    """The unit in which `count` bytes read well, and its size."""
    units = [("GiB", 2**30), ("MiB", 2**20)]
    return next((unit for unit in units if count >= unit[1]), ("KiB", 2**10))


def three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def bytes_text(count: float) -> str:
    unit, size = memory_unit(count)
    return f"{three_digits(count / size)} {unit}"


def count_text(count: float) -> str:
    """Such as "6.55 M"."""
    units = [(" T", 1e12), (" G", 1e9), (" M", 1e6), (" k", 1e3)]
    unit, size = next((unit for unit in units if count >= unit[1]), ("", 1))
    return three_digits(count / size) + unit


def signed(decibels: float) -> str:
    return f"{decibels:+z.2f}".replace("-", "−")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
