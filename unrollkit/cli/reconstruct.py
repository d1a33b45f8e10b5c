"""`unrollkit reconstruct`."""

import math
import sys
import warnings

from unrollkit.cli.shared import progress_bars
from unrollkit.data.modalities import simulator
from unrollkit.errors import UnrollkitError
from unrollkit.io.scans import files_of, read_scan
from unrollkit.io.write import check_output, write_preview, write_volume
from unrollkit.operators.cone_beam.backends import Backend
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.reconstruct.choice import Reconstruction, solve
from unrollkit.reconstruct.model import Model, load
from unrollkit.settings.code import UserFunction
from unrollkit.settings.parts import modality_of
from unrollkit.settings.resolve import resolve
from unrollkit.study.tracking.model_uri import download_model
from unrollkit.training.device import choose_device


def run(
    scan: str,
    model: str | None,
    method: str | None,
    out: str,
    overwrite: bool,
    views: int | None,
    trajectory: str | None,
    tv_weight: float | None,
    tv_iterations: int | None,
    runs: str,
    tracking_uri: str | None,
    network: str | None,
    device: str,
    start: str | None = None,
    backend: Backend = "auto",
) -> int:
    _check_flags(method, tv_weight, tv_iterations)
    check_output(out, overwrite, files_of(scan, trajectory))
    if model is not None and model.startswith("runs:"):
        model = str(download_model(model, runs, tracking_uri))
    if (network or start) and model is None:
        raise UnrollkitError("--network and --start apply only to --model.")
    own = [UserFunction.read(name).load() if name else None for name in (network, start)]
    how: str | Model = load(model, *own) if model is not None else method or "auto"
    device = choose_device(device)
    with progress_bars():
        read = read_scan(scan, views=views, target=False, trajectory=trajectory)
    for note in read.notes:
        print(note)
    physics = read.physics
    if isinstance(physics, ConeBeam):
        physics = ConeBeam(physics.geometry, backend)
    elif backend != "auto":
        raise UnrollkitError("--backend chooses CT's projector, and this scan is k-space.")
    settings = resolve(f"demo-{modality_of(physics)}", {"operator.backend": backend})
    simulator(settings.modality).check_device(settings, device)
    with progress_bars() as show, warnings.catch_warnings(record=True) as warned:
        result = solve(read.y.to(device), physics, how, tv_weight, tv_iterations, show)
    _compare(result, named=model is not None)
    for warning in warned:
        print(f"Warning: {warning.message}", file=sys.stderr)
    image = simulator(settings.modality).image(result.x)
    with progress_bars():
        write_volume(out, image, read.voxel_size, overwrite, read.affine)
    print(f"Wrote {out} and {write_preview(out, image, read.voxel_size, overwrite)}")
    return 0


def _compare(result: Reconstruction, named: bool) -> None:
    if not result.held_out:
        return
    labels = {name: f"the shipped model {name}" for name in (*result.held_out, result.method)}
    labels |= {"tv": f"TV at --tv-weight {result.tv_weight:.3g}", "model": "the model"}
    print("Error on the measurements that were left out, which includes their noise:")
    for name, error in result.held_out.items():
        print(f"  {error:7.2%}  {labels[name]}")
    if not named and result.held_out.get(result.method, 0) > min(result.held_out.values()):
        kept = "Counting the measurements that were kept as well, the order is the reverse."
        print("So near a tie goes to the model." if result.method == "cbct" else kept)
    print(f"Reconstructed from all measurements with {labels[result.method]}.")


def _check_flags(method: str | None, weight: float | None, iterations: int | None) -> None:
    if (weight, iterations) != (None, None) and method != "tv":
        raise UnrollkitError("--tv-weight and --tv-iterations apply only to --method tv.")
    for flag, value in (("--tv-weight", weight), ("--tv-iterations", iterations)):
        if value is not None and not 0 < value < math.inf:
            raise UnrollkitError(f"{flag} must be positive, got {value}.")
