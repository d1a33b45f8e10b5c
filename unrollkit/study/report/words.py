"""How settings and quantities are written in tables and figures."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from statistics import median_low
from typing import Any

from unrollkit.files import without_folders as without_folders

#: The values of `plot.kind` that plot against peak memory, and those that give each row a line.
BY_MEMORY = ("tradeoff", "findings", "memory", "search")
BY_ROW = ("dimensions", "ablation", "recipe", "baselines")
KINDS = (*BY_MEMORY, "axis", *BY_ROW)
#: For each kind of measurement: its short name, and what it counts.
MEMORY_KINDS = {
    "cuda": ("GPU memory", "the peak of CUDA's allocation counter"),
    "cpu_tensors": ("CPU tensor memory", "the peak of live tensor bytes in a run on the CPU"),
}
#: The settings and figures whose keys do not read as words.
_NAMES = {
    "psnr": "Test PSNR (dB)",
    "ssim": "Test SSIM",
    "val_psnr": "Validation PSNR (dB)",
    "external_psnr": "External PSNR (dB)",
    "seconds_per_step": "Time of a step",
    "train_seconds": "Training time",
    "unroll_depth": "unrolled iterations, K",
    "lr": "learning rate",
    "final_lr": "final learning rate",
    "data.path": "data",
    "data_fingerprint": "data",
    "network.factory": "network",
    "operator.factory": "operator",
}
#: For the figures whose key holds the word: the units, from the smallest, and their sizes.
_UNITS = {
    "memory": [("KiB", 2**10), ("MiB", 2**20), ("GiB", 2**30)],
    "seconds": [("s", 1), ("min", 60), ("h", 3600)],
    "voxels": [("thousand voxels", 10**3), ("million voxels", 10**6), ("billion voxels", 10**9)],
}


def plain(text: str) -> str:
    """One line, with no control characters and no absolute path."""
    return without_folders(re.sub(r"[\x00-\x20\x7f-\x9f\u2028\u2029]+", " ", text).strip())


def cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 8]} … [cut]"


def command_text(command: Iterable[str]) -> str:
    return shlex.join(map(without_folders, command))


def status_name(status: str) -> str:
    return status.replace("_", " ")


def sampling_name(sampling: str) -> str:
    """`30_views` as "30 views", `R5` as "R=5"."""
    return re.sub(r"^R(?=\d)", "R=", plain(sampling)).replace("_", " ")


def memory_name(kind: str) -> str:
    return MEMORY_KINDS[kind][0] if kind else "memory"


def value_text(value: Any) -> str:
    """A setting's value as `--set` takes it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def setting_name(key: str, names: Mapping[str, str]) -> str:
    """A setting or a figure in words. `names` are those that the search space gives."""
    words = re.sub(r"^(data|\w+\.options)\.", "", key.removeprefix("code."))
    words = re.sub(r"[._]", " ", words) + " version" * key.startswith("code.")
    return plain(names.get(key) or _NAMES.get(key, words))


def axis_name(key: str, names: Mapping[str, str]) -> str:
    name = setting_name(key, names)
    return name if key in names else name[:1].upper() + name[1:]


def value_name(key: str, value: Any, names: Mapping[str, str], *, short: bool = True) -> str:
    """A setting's value in words. If not `short`, no two values read alike."""
    if named := names.get(f"{key}={value_text(value)}"):
        return plain(named)
    if isinstance(value, list):
        return "/".join(value_name(key, one, names, short=short) for one in value) or "none"
    if value is None or isinstance(value, bool):
        nothing = "built-in" if key.endswith(".factory") else "none"
        return {None: nothing, True: "on", False: "off"}[value]
    text = f"{value:.4g}" if short and isinstance(value, float) else plain(value_text(value))
    if key.startswith("code.") or key == "data_fingerprint" or text.startswith("sha256:"):
        return text.removeprefix("sha256:")[:8]
    if key in ("patch", "tile"):
        return text.replace("x", "×")
    if key == "data.path":
        return plain("/".join(PurePath(value).parts[1:][-1 if short else -2 :]))
    if code := re.fullmatch(r"(.+?)(?:\.py)?:([^\W\d][\w.]*)", text):  # A user's function.
        file, function = code.groups()
        text = file if function in ("make", "build", "create") else function
        text = text if short else f"{function} from {file}"
    if (key, text) == ("start", "tv"):
        return "quick TV"
    return text.upper() if text in ("tv", "fdk", "mse") else text.replace("_", " ")


def setting_text(
    key: str, value: Any, names: Mapping[str, str], method: str, *, short: bool = True
) -> str:
    """A setting and its value, as short as is still clear."""
    text = value_name(key, value, names, short=short)
    if f"{key}={value_text(value)}" in names:
        return text
    match key if key not in names else None:
        case "patch" | "precision" if value != "auto":
            return text
        case "approximation":
            return "approximated" if value else "exact"
        case "unroll_depth":
            return counted(value, "stage") if method == "staged" else f"K={text}"
        case "voxels":
            return "equal voxels" if short else f"{value:,} voxels"
        case "network.weights" if short and is_shipped(value):
            return "shipped weights"
        case "network.factory":
            return f"own network ({text})" if value else "built-in network"
        case "memory_kind":
            return memory_name(value)
    return f"{setting_name(key, names)} {text}"


def method_name(method: str, label: str, names: Mapping[str, str]) -> str:
    """A method's label. A user's method has none but its function's name."""
    own = f"Own method ({value_name('method', method, {})})" if label == method else label
    return plain(names.get(f"method={method}", own))


def is_shipped(weights: Any) -> bool:
    return str(weights).partition(":")[0] == "shipped"


def unit_of(key: str, values: Iterable[float]) -> tuple[str, int]:
    """The one unit in which these values of a figure read well, and its size."""
    units = next((units for word, units in _UNITS.items() if word in key), [("", 1)])
    typical = median_low(list(values) or [0]) / (10 if "seconds" in key else 1)
    return next((unit for unit in reversed(units) if typical >= unit[1]), units[0])


def three_digits(value: float) -> str:
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def quantity(value: float, key: str) -> str:
    unit, size = unit_of(key, [value])
    return f"{three_digits(value / size)} {unit}"


def bytes_text(count: float) -> str:
    return quantity(count, "memory")


def signed(decibels: float) -> str:
    """Zero has no sign, or an interval that ends there would seem to leave it out."""
    return f"{decibels:+z.2f}".replace("-", "−").replace("+0.00", "0.00")


def interval_text(low: float, high: float) -> str:
    return f"{signed(low)} to {signed(high)}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
