"""`unrollkit reconstruct`."""

import math
from functools import partial
from pathlib import Path

import torch

from unrollkit.cli.shared import progress_bars
from unrollkit.errors import UnrollkitError
from unrollkit.io.scans import read_scan
from unrollkit.io.write import check_output, write_preview, write_volume
from unrollkit.models.model import load
from unrollkit.models.problem import Measurements, pose
from unrollkit.settings.code import Reference
from unrollkit.settings.parts import Context, modality_of
from unrollkit.settings.resolve import resolve
from unrollkit.settings.run import DEFAULTS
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
) -> int:
    _check_flags([scan, trajectory], Path(out), method, tv_weight, tv_iterations)
    check_output(out, overwrite)
    if model is not None and model.startswith("runs:"):
        model = str(download_model(model, runs, tracking_uri))
    if network is not None and model is None:
        raise UnrollkitError("--network applies only to --model.")
    factory = None if network is None else Reference.read(network).load()
    trained, device = None if model is None else load(model, factory), choose_device(device)
    read = read_scan(scan, views=views, target=False, trajectory=trajectory)
    for note in read.notes:
        print(note)
    # The demo's settings, which also refuse FDK on k-space and RSS on projections.
    given = {"method": method, "tv.iterations": tv_iterations}
    given = {key: value for key, value in given.items() if value is not None}
    settings = resolve(f"demo-{modality_of(read.physics)}", given)
    modality, y, physics = settings.modality_part, read.y.to(device), read.physics
    modality.check_device(settings, device)
    with progress_bars() as show, torch.no_grad():
        show("reconstruct", 0, 1)
        progress = partial(show, "reconstruct")
        if trained is not None:
            volume = trained.reconstruct(y, physics, progress)
        else:
            problem, box = None, None
            if settings.method_part.start(settings):
                physics, box = modality.enclose(physics, y) or (physics, None)
                if box:
                    print("The object sticks out of the volume: a larger one is solved, then cut.")
                problem = pose(y, physics, settings)
            context = Context(device, weight=tv_weight or modality.tv_weight)
            solve = settings.method_part.build(settings, context)
            *_, volume = solve(Measurements(y, physics, problem, progress=progress))
            volume = box.crop(volume) if box else volume
    image = modality.image(volume)
    write_volume(out, image, read.voxel_size, overwrite)
    print(f"Wrote {out} and {write_preview(out, image, read.voxel_size)}")
    return 0


def _check_flags(
    inputs: list[str | None],
    out: Path,
    method: str | None,
    weight: float | None,
    iterations: int | None,
) -> None:
    if out.exists() and any(out.samefile(file) for file in inputs if file and Path(file).exists()):
        raise UnrollkitError(f"--out {out} is the scan itself. Choose another name.")
    if (weight, iterations) != (None, None) and f"{method}.weight" not in DEFAULTS:
        raise UnrollkitError("--tv-weight and --tv-iterations apply only to --method tv.")
    if weight is not None and not 0 < weight < math.inf:
        raise UnrollkitError(f"--tv-weight must be positive, got {weight}.")
