"""The paper's six pictures of the normal operator and its approximation."""

from pathlib import Path

import numpy as np
import torch

from unrollkit.data.catalog import catalog
from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.settings.run import Settings
from unrollkit.study.report.figure import new_figure, save_figure
from unrollkit.training.device import choose_device


@torch.no_grad()
def draw(settings: Settings, folder: Path) -> list[Path]:
    """Centre slices of the first test volume. Hx has the window of AᵀAx, so a wrong scale shows."""
    settings = settings.replace(method="unrolled", approximation=True)
    device, cache = choose_device(settings.device), folder.parent / "cache"
    simulator(settings.modality).check_device(settings, device)
    spec = scan_specs(settings, catalog(settings, cache), cache, "test", device)[0]
    sample, as_image = Sample(spec), simulator(settings.modality).image
    term, errors, x = sample.term(), sample.ensure("fit")[1], sample.read("target")
    fitted = term.approximation
    assert fitted is not None
    exact, approximated = term.normal(x), fitted(x)
    normal, spectrum = _centre(as_image(exact)), np.abs(_centre(fitted.spectrum.numpy()))
    window = {"cmap": "gray", "vmin": normal.min(), "vmax": normal.max()}
    # The spectrum of a projector falls by orders of magnitude away from frequency zero.
    decades = np.log10(np.maximum(spectrum, 1e-4 * spectrum.max() or 1))
    squared_error = _centre(as_image(exact - approximated)) ** 2
    pictures = [
        ("Volume x", _centre(as_image(x)), {"cmap": "gray"}),
        ("Exact AᵀAx", normal, window),
        ("Approximation Hx", _centre(as_image(approximated)), window),
        ("Filter, log₁₀ |λ|", decades, {}),
        ("Mask m", _centre(fitted.modulation.numpy()), {}),
        ("Squared error |AᵀAx − Hx|²", squared_error, {"cmap": "magma", "vmin": 0}),
    ]
    title = (
        f"{spec.item.name}, {spec.label.replace('_', ' ')}"
        f"{', AᵀWA' if settings.ramp else ''}: relative error "
        f"{errors['fit_error_volume']:.2f} on it, {errors['fit_error_probes']:.2f} on noise"
    )
    print(title)
    figure = new_figure(11, 1.1 + 5.6 * np.clip(len(normal) / normal.shape[1], 0.4, 1.4), title)
    for axes, (name, values, style) in zip(figure.subplots(2, 3).flat, pictures, strict=True):
        picture = axes.imshow(values, interpolation="nearest", **style)
        figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
        axes.set_title(name)
        axes.set_axis_off()
    return save_figure(figure, folder, "approximation")


def _centre(volume: np.ndarray) -> np.ndarray:
    image = volume[len(volume) // 2]
    return np.abs(image) if np.iscomplexobj(image) else image
