"""examples/real_specimens.py, on generated files in the layout of its sources."""

import runpy
from pathlib import Path

import nibabel
import numpy as np
import pytest

from unrollkit.io.discover import discover

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "examples/real_specimens.py"))


def test_a_mouse_head_is_centred_and_padded():
    volume = np.full((90, 200, 140), 10.0)
    volume[20:31, 150:161, 60:71] = 100
    head = SCRIPT["mouse_head"](volume)
    assert head.shape == (128,) * 3 and np.argwhere(head == 100).mean(0).tolist() == [64] * 3
    assert not head[:39].any() and head[39, 64, 64] == 10


def test_brains_end_below_the_crown_and_the_last_eight_are_the_test_set(tmp_path):
    folder = tmp_path / "source/test_data/processed/IXI/t1"
    folder.mkdir(parents=True)
    volume = np.zeros((20, 20, 70), "i2")
    volume[2:13, 4:15, :60] = 100 + np.arange(60)
    for number in range(49):  # Stored upside down.
        image = nibabel.Nifti1Image(volume[:, :, ::-1], np.diag([2, 2, -2, 1]))
        nibabel.save(image, folder / f"IXI{number:03}-HH-1_T1.nii.gz")
    SCRIPT["write"]("brains", tmp_path / "source", tmp_path / "out")
    sides = {source.path.name[:6]: source.side for source in discover(tmp_path / "out")}
    expected = ["train"] * 36 + ["validation"] * 4 + ["test"] * 8
    assert [sides.pop(f"IXI{number:03}") for number in range(48)] == expected and not sides
    image = nibabel.load(tmp_path / "out/test/IXI047.nii.gz")
    assert image.shape == (96, 112, 40) and image.header.get_zooms() == (2, 2, 2)
    assert image.get_fdata()[48, 56].tolist() == list(range(115, 155))
    with pytest.raises(SystemExit, match="exists"):
        SCRIPT["write"]("brains", tmp_path / "source", tmp_path / "out")
