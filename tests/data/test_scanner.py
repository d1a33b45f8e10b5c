"""Scans that are simulated for the user's own scanner."""

import numpy as np
import pytest
import tifffile
import torch
import yaml

from tests.tiny import samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.scanner import own_scanner
from unrollkit.data.simulate import scanner
from unrollkit.errors import UnrollkitError
from unrollkit.io.scans import read_scan
from unrollkit.training.trial import run_trial

SHAPE, DETECTOR = (8, 16, 16), (12, 24)
BUILT_IN = {
    "source_to_axis": 150,
    "source_to_detector": 300,
    "pixel_size": float(np.linalg.norm(scanner(SHAPE, DETECTOR, 1).geometry.vectors[0, 6:9])),
    "voxel_size": 50 / 16,
    "angles": {"step": 18},
}


def described(folder, images=True, **changes):
    """A description of 20 views, with blank images or with none."""
    keys = {"projections": "*.tif", "values": "line_integrals"} if images else {}
    for view in range(20 * images):
        tifffile.imwrite(folder / f"view{view:02}.tif", np.zeros(DETECTOR, np.float32))
    keys = keys or {"detector_shape": list(DETECTOR)}
    (folder / "scan.yaml").write_text(yaml.safe_dump(keys | BUILT_IN | changes))
    return folder / "scan.yaml"


def scores(out, path, **changes):
    # The setting data.detector is wrong on purpose: the description's must win.
    own = {"data.geometry": path, "data.detector": [7, 9]} if path else {}
    settings = tiny(start="fdk", non_negative=True, **own | changes)
    record = run_trial(settings, catalog(settings), out, device="cpu")
    assert record.status == "done", record.reason
    return record.psnr, record.metrics["start_psnr"]


@pytest.mark.parametrize("images", [True, False])
def test_the_built_in_geometry_gives_the_built_in_scores_and_another_does_not(tmp_path, images):
    built_in = scores(tmp_path, None, **{"data.generated": 2})
    same = scores(tmp_path, described(tmp_path, images), **{"data.generated": 2})
    assert same == pytest.approx(built_in, abs=0.001)
    other = described(tmp_path, images, source_to_axis=70, source_to_detector=110)
    assert abs(scores(tmp_path, other, **{"data.generated": 2})[0] - built_in[0]) > 0.05


@pytest.mark.parametrize(
    "changes",
    [
        {"axis_offset": 1.5, "axis_tilt": 2, "bin": 2, "angles": {"start": 30, "step": -10}},
        {"angles": (np.linspace(0, 1, 20) ** 2 * 340).tolist()},
    ],
)
def test_the_views_are_those_of_the_measured_scan(tmp_path, changes):
    path = described(tmp_path, volume_shape=list(SHAPE), **changes)
    expected = read_scan(path, views=5, target=False).physics.geometry
    found = own_scanner(path, SHAPE, 5)
    assert found.detector_shape == expected.detector_shape
    np.testing.assert_allclose(found.vectors, expected.vectors, atol=1e-9)


def test_it_measures_a_finer_grid_and_follows_a_file_of_angles(tmp_path):
    path = described(tmp_path, angles="angles.txt")
    found = []
    for step in (18, 10):
        np.savetxt(tmp_path / "angles.txt", np.arange(20) * step)
        (sample,) = samples(tiny(**{"data.geometry": path, "data.noise": 0}), tmp_path)
        y = sample.load("y")
        assert 1e-3 < (sample.physics.A(sample.load("target")) - y).norm() / y.norm() < 0.2
        found.append(y)
    assert not torch.allclose(*found)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"detector_shape": None}, "needs detector_shape"),
        ({"voxel_size": 20}, "reaches the source"),
        ({"angles": [0, 10, 50]}, "has 3 views"),
        ({"pixel": 1}, "Did you mean pixel_size"),
    ],
)
def test_a_scanner_that_cannot_be_simulated_is_refused(tmp_path, changes, message):
    with pytest.raises(UnrollkitError, match=message):
        catalog(tiny(**{"data.geometry": described(tmp_path, False, **changes)}))
