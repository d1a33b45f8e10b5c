"""Pictures of the normal operator and its approximation on the first test volume."""

from pathlib import Path

import numpy as np
import torch

from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import recipes
from unrollkit.data.sample import Sample
from unrollkit.settings.run import Settings
from unrollkit.study.report.approximation import draw_approximation
from unrollkit.training.device import choose_device


def _middle(volume: np.ndarray) -> np.ndarray:
    image = volume[len(volume) // 2]
    return np.abs(image) if np.iscomplexobj(image) else image


@torch.no_grad()
def draw(settings: Settings, out: Path, folder: Path) -> list[Path]:
    settings = settings.replace(method="unrolled", approximation=True)
    device, cache, as_image = (
        choose_device(settings.device),
        out / "cache",
        settings.modality_part.image,
    )
    settings.modality_part.check_device(settings, device)
    recipe = recipes(settings, catalog(settings, cache), cache, "test", device)[0]
    sample = Sample(recipe)
    step, errors, x = sample.data_step(), sample.ensure("fit")[1], sample.read("target")
    fitted = step.approximation
    assert fitted is not None
    exact, approximated = step.term.normal(x), fitted(x)
    volumes = {
        "x": as_image(x),
        "normal": as_image(exact),
        "approximated": as_image(approximated),
        "squared_error": as_image(exact - approximated) ** 2,
        "spectrum": fitted.spectrum.numpy(),
        "modulation": fitted.modulation.numpy(),
    }
    title = (
        f"{recipe.item.name}, {recipe.label.replace('_', ' ')}"
        f"{', AᵀWA' if settings.ramp else ''}: relative error "
        f"{errors['fit_error_volume']:.2f} on it, {errors['fit_error_probes']:.2f} on noise"
    )
    print(title)
    return draw_approximation({name: _middle(v) for name, v in volumes.items()}, title, folder)
