"""CT scans that these tests did not write: other people's faults, and two measured scans."""

import numpy as np
import pytest

from tests.data.ct_files import describe
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.scans import read_scan


@pytest.mark.parametrize(
    ("name", "most", "note"),
    [
        ("clean", 0.083, ""),
        ("dead_pixels", 0.1, "4 dead, stuck"),
        ("weak_column", 0.1, "columns or rows: 1"),
        ("stuck_column", 0.1, "columns or rows: 1"),
        ("zingers", 0.095, "40 readings"),
        ("blocked_view", 0.091, "view_023.tif"),
        ("blank_view", 0.091, "view_023.tif"),
        ("flux_drift", 0.091, "drift"),
        ("nan_pixels", 0.1, "NaN"),
        ("rgb_png", 0.091, ""),
        ("short_scan", 0.11, "240°"),
    ],
)
def test_the_shared_faults(real_data, name, most, note):
    folder = real_data / f"measured_faults/ct_{name}"
    scan, truth = read_scan(folder / "scan.yaml"), np.load(folder / "truth.npy")
    assert note in " ".join(scan.notes) and bool(note) == bool(scan.notes)
    near = np.hypot(*(np.indices((40, 40)) - 19.5)) <= 18
    for volume in (scan.physics.fdk(scan.y), scan.target):
        errors = volume[0, 0].numpy() - truth
        assert np.linalg.norm(errors[:, near]) < most * np.linalg.norm(truth[:, near])


def test_the_molar_needs_no_repair(real_data):
    opened = open_ct_scan(real_data / "molar_scan/scan.yaml")
    scan = opened.read()
    assert opened.no_target_reason is None
    assert scan.values.shape == (75, 400, 75) and not scan.marks.any()


def test_the_lattice_loses_its_collimator_and_keeps_its_dense_plate(real_data, tmp_path):
    keys = {"source_to_axis": 308.7, "source_to_detector": 457.7, "pixel_size": 0.3703}
    keys |= {"angles": {"step": -3}, "rotation_axis": "horizontal", "axis_offset": "auto"}
    views = str(real_data / "cone_beam_scan/projections/Projection*.png")
    scan = open_ct_scan(describe(tmp_path, projections=views, air="auto", bin=2, **keys)).read()
    assert scan.marks[-1, [0, -1]].all() and scan.marks.sum() < 150
    assert scan.marks[83:92].sum() < 10
