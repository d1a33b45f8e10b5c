"""The device and the software that a run computes on."""

import contextlib
import platform
import re
import warnings
from importlib import metadata
from pathlib import Path

import torch

import unrollkit
from unrollkit.errors import UnrollkitError
from unrollkit.files import code_version
from unrollkit.training.gpus import Gpu, remedy, visible_gpus
from unrollkit.training.gpus import capacity as capacity

_PACKAGES = (
    "torch", "deepinv", "numpy", "numba", "astra-toolbox", "triton", "finufft", "ray", "optuna",
    "mlflow",
)  # fmt: skip
# Only torch's own CUDA allocator has an exception for it.
_NO_MEMORY = re.compile("can't allocate memory|out of memory|_ALLOC_FAILED|ALLOCATION_FAILED")
#: About what a process holds on a GPU besides torch's blocks: its context and libraries.
_OWN_OVERHEAD = 2**30


def default_device() -> str:
    """Where a run would compute, unchecked. A run itself asks `choose_device`."""
    return "cuda" if torch.cuda.is_available() else "cpu"


def choose_device(wanted: str = "auto") -> str:
    """The device for the setting "auto", "cpu" or "cuda".

    A GPU that torch cannot use is an error, unless the CPU was asked for: a run that was meant
    for it would take weeks.
    """
    if wanted not in ("auto", "cpu", "cuda"):
        raise UnrollkitError(f"Unknown device {wanted!r}; choose from auto, cpu, cuda")
    if wanted == "cpu":
        return "cpu"
    with warnings.catch_warnings(record=True, action="always") as said:
        available = torch.cuda.is_available()
        cause = _missing_kernels() if available else _why_unavailable(said or [])
    if not cause:
        return "cuda"
    gpus = visible_gpus()
    if not gpus and not available:
        if wanted == "auto":
            return "cpu"
        raise UnrollkitError(
            "device=cuda, but this process sees no NVIDIA GPU. Check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, or set device=cpu."
        )
    gpu = gpus[0] if gpus else Gpu()
    raise UnrollkitError(
        f"This machine has {gpu}, which torch {torch.__version__} cannot use: {cause}. "
        f"{remedy(gpu, torch.__version__)}\nTo run on the CPU instead, set device=cpu."
    )


def _why_unavailable(said: list[warnings.WarningMessage]) -> str:
    if torch.version.cuda is None:
        return "it is built without CUDA"
    cause = f"its CUDA {torch.version.cuda} does not start with this driver"
    return f"{cause} ({str(said[0].message).split('. ')[0]})" if said else cause


def _missing_kernels() -> str:
    """Machine code (sm) runs within its major version, and PTX (compute) on all that is later."""
    built = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    if not built:
        return ""
    major, minor = torch.cuda.get_device_capability()
    for kind, number in built:
        if int(number) <= 10 * major + minor and (kind == "compute" or int(number) // 10 == major):
            return ""
    return f"it has no kernels for sm_{major}{minor}"


def device_name(device: str) -> str:
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_name(device)
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return f"{line.partition(':')[2].strip()} (CPU)"
    return f"{platform.processor() or platform.machine()} (CPU)"


def versions() -> dict[str, str]:
    found = {
        "unrollkit": unrollkit.__version__,
        "code": code_version(),
        "python": platform.python_version(),
    }
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def is_shared(device: str) -> bool:
    """Whether other processes hold much of a GPU's memory. A GPU that cannot say may be."""
    try:
        free, total = torch.cuda.mem_get_info(device)
        return total - free - torch.cuda.memory_reserved(device) > _OWN_OVERHEAD + total / 50
    except (RuntimeError, ValueError, AssertionError):
        return True


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation was refused: by torch, CUDA, one of its libraries or the system."""
    refused = isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    return refused or isinstance(error, torch.OutOfMemoryError | MemoryError)
