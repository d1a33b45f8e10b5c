"""`unrollkit reconstruct`."""

import math
from functools import partial
from pathlib import Path

import torch

from unrollkit.cli.shared import progress_bars
from unrollkit.data.formats.scans import read_scan
from unrollkit.data.formats.write import check_output, write_preview, write_volume
from unrollkit.errors import UnrollkitError
from unrollkit.methods.tv import total_variation
from unrollkit.models.model import load
from unrollkit.models.problem import modality_of, pose
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.settings.run import Settings, resolve
from unrollkit.study.tracking.model_uri import download_model
from unrollkit.training.device import default_device
from unrollkit.training.metrics import as_image

#: Near what validation chooses on the demos' phantoms. A lone scan has nothing to tune it on.
_TV_WEIGHTS = {"cbct": 3e-4, "mri": 1.5e-3}


def run(
    scan: str,
    model: str | None,
    method: str | None,
    out: str,
    overwrite: bool,
    views: int | None,
    tv_weight: float | None,
    tv_iterations: int | None,
    runs: str,
    tracking_uri: str | None,
) -> int:
    _check_flags(Path(scan), Path(out), method, tv_weight, tv_iterations)
    check_output(out, overwrite)
    if model is not None and model.startswith("runs:"):
        model = str(download_model(model, runs, tracking_uri))
    network = None if model is None else load(model)
    read = read_scan(scan, views=views, target=False)
    for note in read.notes:
        print(note)
    modality, device = modality_of(read.physics), default_device()
    if device == "cuda" and modality == "cbct":
        check_gpu_projector(device)
    y = read.y.to(device)
    with progress_bars() as show, torch.no_grad():
        show("reconstruct", 0, 1)
        progress = partial(show, "reconstruct")
        if network is not None:
            volume = network.reconstruct(y, read.physics, progress)
        else:
            settings = _settings(modality, method, tv_iterations)
            if method == "tv":
                problem, weight = (
                    pose(y, read.physics, settings),
                    tv_weight or _TV_WEIGHTS[modality],
                )
                volume = total_variation(problem, weight, settings.tv.iterations, progress)
            else:
                volume = read.physics.fdk(y) if method == "fdk" else read.physics.rss(y)
    image = as_image(volume)
    write_volume(out, image, read.voxel_size, overwrite)
    print(f"Wrote {out} and {write_preview(out, image, read.voxel_size)}")
    return 0


def _check_flags(
    scan: Path, out: Path, method: str | None, weight: float | None, iterations: int | None
) -> None:
    if out.exists() and scan.exists() and out.samefile(scan):
        raise UnrollkitError(f"--out {out} is the scan itself. Choose another name.")
    if method != "tv" and (weight, iterations) != (None, None):
        raise UnrollkitError("--tv-weight and --tv-iterations apply only to --method tv.")
    if weight is not None and not 0 < weight < math.inf:
        raise UnrollkitError(f"--tv-weight must be positive, got {weight}.")


def _settings(modality: str, method: str | None, iterations: int | None) -> Settings:
    """The demo's settings, which also refuse FDK on k-space and RSS on projections."""
    given = {} if iterations is None else {"tv.iterations": iterations}
    return resolve(f"demo-{modality}", {"method": method, **given})
