"""The picture of a trial's slices that its MLflow run shows."""

from pathlib import Path

from matplotlib.figure import Figure

from unrollkit.study.report.slices import load_slices
from unrollkit.training.record import Record


def slices_figure(folder: Path, record: Record, name: str) -> Figure | None:
    """The ground truth, the reconstruction and the error, in the centre slice across each axis."""
    if (slices := load_slices(folder)) is None:
        return None
    figure = Figure(figsize=(7.5, 8.4))
    first = record.scores[0] if record.scores else None
    scan = first and f"{first['volume']}, {first['sampling']}: {first['psnr']:.2f} dB"
    figure.suptitle(f"{name}\n{(scan or '').replace('_', ' ')}", parse_math=False)
    margins = {"left": 0.06, "right": 0.97, "top": 0.88, "bottom": 0.1, "wspace": 0.06}
    rows = figure.subplots(3, 3, gridspec_kw=margins | {"hspace": 0.06})
    for axis, row in enumerate(rows):
        for place, image in zip(row, (slices.references, slices.estimates), strict=False):
            value = place.imshow(image[axis], "gray", vmin=slices.low, vmax=slices.high)
        error = row[2].imshow(slices.error(axis), "magma", vmin=0, vmax=slices.largest_error)
        height, width = slices.references[axis].shape
        row[0].set_ylabel(f"Across axis {axis} ({height} × {width} voxels)", size=9)
        for place in row:
            place.set(xticks=[], yticks=[])
    for place, title in zip(rows[0], ("Ground truth", "Reconstruction", "Error"), strict=True):
        place.set_title(title)
    for image, left, width, label in (
        (value, 0.08, 0.56, "Value, in the data's units"),
        (error, 0.7, 0.25, "Absolute error"),
    ):
        bar = figure.add_axes((left, 0.065, width, 0.018))
        figure.colorbar(image, bar, orientation="horizontal", label=label)
        bar.locator_params(nbins=round(10 * width))
    return figure
