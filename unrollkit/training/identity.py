"""Which folder a trial's result belongs in, so that a stale one is never taken for it."""

import itertools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout
from safetensors import SafetensorError, safe_open

from unrollkit.errors import UnrollkitError
from unrollkit.files import digest, read_json, write_json
from unrollkit.settings.run import Settings
from unrollkit.stored.settings import in_id
from unrollkit.training.record import RESULT_FILE, Record

_CLAIM = "checkpoint.hardware.json"


class Hardware(NamedTuple):
    """As far as it decides the numbers: `cpu` or `cuda`, and what `precision=auto` means there."""

    device: str
    precision: str

    def for_trial(self, settings: Settings) -> "Hardware":
        asked = settings.precision if settings.uses("precision") else "fp32"
        return Hardware(self.device, self.precision if asked == "auto" else asked)


def hardware_of(device: str) -> Hardware:
    import torch

    from unrollkit.core.prior import resolve_precision

    return Hardware(torch.device(device).type, resolve_precision("auto", torch.device(device)))


def claim(folder: Path, hardware: Hardware) -> None:
    """Say what an unfinished trial's checkpoints are computed on."""
    write_json(folder / _CLAIM, hardware)


def claimed_by(folder: Path) -> Hardware | None:
    """What the result or the checkpoints in a trial's folder were computed on."""
    record = Record.load(folder)
    if record and record.status == "done" and record.hardware:
        on_cpu = record.hardware["device"].endswith("(CPU)")
        return Hardware("cpu" if on_cpu else "cuda", record.hardware["precision"])
    started = any(folder.glob("checkpoint*.pt")) or any(folder.glob("checkpoint.scores*"))
    return Hardware(*read_json(folder / _CLAIM)) if started and (folder / _CLAIM).exists() else None


def trial_id(
    settings: Settings,
    fingerprint: str,
    trials: Path | None = None,
    available: Callable[[], Collection[Hardware]] = tuple,
) -> str:
    """A digest of the settings that bear on the result, the user's code and the data.

    If other hardware than what is `available` has taken that folder in `trials`, the hardware
    joins the digest. Finding it out takes seconds, so `available` is called only then.
    """
    forms = {digest([form, fingerprint])[:16]: form for form in in_id(settings.identity())}
    finished = [name for name in forms if trials and (trials / name / RESULT_FILE).is_file()]
    plain = [*finished, *forms][0]
    if trials is None:
        return plain
    parts = [forms[plain], fingerprint]
    kinds = [Hardware(*kind) for kind in itertools.product(("cpu", "cuda"), ("bf16", "fp32"))]
    names = {hardware: digest([*parts, hardware])[:16] for hardware in kinds}
    owner = claimed_by(trials / plain)
    if owner is None and not any((trials / name).exists() for name in names.values()):
        return plain
    ours = sorted({hardware.for_trial(settings) for hardware in available()})
    if not ours or owner in ours:
        return plain
    earlier = [names[hardware] for hardware in ours if (trials / names[hardware]).exists()]
    return earlier[0] if earlier else plain if owner is None else names[ours[0]]


def is_cut_short(model: Path) -> bool:
    """Whether a model's file lacks some of the bytes that its header lists."""
    try:
        with safe_open(model, "numpy"):
            return False
    except SafetensorError:
        return True
    except FileNotFoundError:  # Its owner may have removed it to save room.
        return False


def set_aside(folder: Path) -> None:
    """Make room for a trial to run again. What it had is kept in `replaced/` in its folder."""
    files = [path for path in folder.glob("*") if path.is_file() and path.suffix != ".lock"]
    if not files:
        return
    try:
        with FileLock(folder / "trial.lock", blocking=False):
            kept = folder / "replaced" / str(attempts(folder) + 1)
            kept.mkdir(parents=True)
            # The result goes first: without it, what is left does not pass for a finished trial.
            for path in sorted(files, key=lambda path: path.name != "result.json"):
                path.replace(kept / path.name)
    except Timeout:
        raise UnrollkitError(f"Another run is at work in {folder}. Rerun it afterwards.") from None


def attempts(folder: Path) -> int:
    """How often the trial has been set aside."""
    return len(list(folder.glob("replaced/*")))
