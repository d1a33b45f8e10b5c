"""The paper's six pictures of the normal operator and its approximation."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from unrollkit.study.report.figure import figure_style, new_figure, save_figure


def draw_approximation(panels: Mapping[str, np.ndarray], title: str, folder: Path) -> list[Path]:
    """Write approximation.png and approximation.pdf.

    `panels` holds one real 2D slice each of `x`, `normal` (AᵀAx), `approximated` (Hx), `spectrum`
    (λ, with frequency zero at the centre), `modulation` (m) and `squared_error`, which for complex
    data is taken before the magnitudes. Hx is shown under the window of AᵀAx, so that an error of
    scale shows.
    """
    normal, approximated = panels["normal"], panels["approximated"]
    window = {"cmap": "gray", "vmin": normal.min(), "vmax": normal.max()}
    spectrum = np.abs(panels["spectrum"])
    # The spectrum of a projector falls by orders of magnitude away from frequency zero.
    decades = np.log10(np.maximum(spectrum, 1e-4 * spectrum.max() or 1))
    pictures = [
        ("Volume x", panels["x"], {"cmap": "gray"}),
        ("Exact AᵀAx", normal, window),
        ("Approximation Hx", approximated, window),
        ("Filter, log₁₀ |λ|", decades, {"cmap": "viridis"}),
        ("Mask m", panels["modulation"], {"cmap": "viridis"}),
        ("Squared error |AᵀAx − Hx|²", panels["squared_error"], {"cmap": "magma", "vmin": 0}),
    ]
    shape = float(np.clip(normal.shape[0] / normal.shape[1], 0.4, 1.4))
    with figure_style():
        figure = new_figure(11, 1.1 + 5.6 * shape, title)
        for axes, (name, values, style) in zip(figure.subplots(2, 3).flat, pictures, strict=True):
            picture = axes.imshow(values, interpolation="nearest", **style)
            figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
            axes.set_title(name)
            axes.set_axis_off()
        return save_figure(figure, folder, "approximation")
