"""The device and the software that a run computes on."""

import contextlib
import platform
from importlib import metadata
from pathlib import Path

import psutil
import torch

import unrollkit

_PACKAGES = ("torch", "deepinv", "numpy", "numba", "astra-toolbox", "ray", "optuna", "mlflow")


def default_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def capacity(device: str) -> int:
    """The bytes of memory that the device has in all."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return psutil.virtual_memory().total


def device_name(device: str) -> str:
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_name(device)
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return f"{line.partition(':')[2].strip()} (CPU)"
    return f"{platform.processor() or platform.machine()} (CPU)"


def versions() -> dict[str, str]:
    found = {"unrollkit": unrollkit.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA's allocator has an exception of its own; the CPU's raises a plain RuntimeError."""
    refused = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return refused or isinstance(error, torch.OutOfMemoryError | MemoryError)
