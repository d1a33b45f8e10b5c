"""The exceptions that unrollkit raises on purpose."""

import difflib
import re
from collections.abc import Iterable

_GPU_FAULT = re.compile(
    r"\b(CUDA|cuDNN|cuBLAS|cuFFT) (\w+ )?error|\bCU(DNN|BLAS|FFT|SOLVER)_|Triton Error"
    r"|unable to find an engine"
)


class UnrollkitError(ValueError):
    """Input that cannot be used. The message names the cause and what to do about it.

    Examples:
        ```python
        try:
            uk.read_scan("scan.yaml")
        except uk.UnrollkitError as error:
            print(error)
        ```
    """


class Interrupted(Exception):
    """A trial was asked to stop. Its state is saved, and running it again resumes it."""


class Unavailable(UnrollkitError):
    """A trial needs something that cannot be had here. It is skipped, not failed."""


def describe(error: BaseException | None) -> str:
    """An error's message, after its type unless it is one of ours."""
    return str(error) if isinstance(error, UnrollkitError) else f"{type(error).__name__}: {error}"


def is_gpu_fault(error: BaseException | None) -> bool:
    """Whether CUDA or one of its libraries raised this error or its cause.

    They raise plain `RuntimeError`s, after which the process may be unable to use its GPU.
    """
    if isinstance(error, RuntimeError) and _GPU_FAULT.search(str(error)):
        return True
    return error is not None and is_gpu_fault(error.__cause__)


def unknown(kind: str, name: str, choices: Iterable[str]) -> UnrollkitError:
    """The error for a name that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return UnrollkitError(f"Unknown {kind} {name!r}.{hint} Valid choices: {', '.join(choices)}.")
