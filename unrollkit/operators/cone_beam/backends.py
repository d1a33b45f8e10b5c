"""Which code projects on which device. Choosing needs no torch."""

import os
import sys
from importlib.util import find_spec
from typing import Literal, get_args

from unrollkit.errors import UnrollkitError

Backend = Literal["auto", "paper", "numba", "astra", "triton"]
BACKENDS: tuple[str, ...] = get_args(Backend)
#: The names that leave a choice on a GPU, and the order in which each tries.
CHOICES = {"auto": ("triton", "astra"), "paper": ("astra", "triton")}
#: The back ends that have failed their check in this process, with the cause.
failed: dict[str, str] = {}


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise UnrollkitError(f"Unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")


def installed(name: str) -> bool:
    return sys.modules[name] is not None if name in sys.modules else find_spec(name) is not None


def resolve_backend(backend: str, device_type: str) -> str:
    """The back end that projects tensors on a "cpu" or "cuda" device: "numba", "astra" or "triton".

    Triton's pair is Numba's operator, so on a CPU Numba takes its place, unless Triton's
    interpreter is on. Numba and ASTRA take tensors of either device, and copy them if need be.
    """
    check_backend(backend)
    kind = device_type.partition(":")[0]
    if kind not in ("cpu", "cuda"):
        raise UnrollkitError(f"The cone-beam projector runs on cpu or cuda, not {device_type}")
    if backend in CHOICES:
        names = [name for name in CHOICES[backend] if kind == "cuda" and installed(name)]
        return min(names, key=failed.__contains__, default="numba")
    interpreted = os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes")
    return "numba" if backend == "triton" and kind == "cpu" and not interpreted else backend
